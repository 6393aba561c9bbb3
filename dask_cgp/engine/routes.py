"""Choose a route that fits the workers, or say at once what would."""

import bisect
from dataclasses import replace

from dask.utils import format_bytes

from dask_cgp.engine.costs import Cost, Shape, gram_cost, wide_cost
from dask_cgp.engine.workers import Workers
from dask_cgp.errors import InputError
from dask_cgp.options import FitOptions

# Dask's workers pause at this share of their limit.
USABLE_SHARE = 0.8
# The Gram route has no passes to repeat, so it is left only for a clear gain.
WORTH_LEAVING_GRAM, LONG_SECONDS = 2.0, 20.0


def choose_route(shape: Shape, options: FitOptions, workers: Workers) -> Cost:
    if cost := fitting_route(shape, options, workers):
        return cost
    raise InputError(_refusal(shape, options, workers))


def fitting_route(shape: Shape, options: FitOptions, workers: Workers) -> Cost | None:
    costs = [
        c for c in _costs(shape, options, workers) if c.peak_bytes <= USABLE_SHARE * workers.memory
    ]
    if len(costs) > 1 and costs[0].seconds > max(
        WORTH_LEAVING_GRAM * costs[1].seconds, LONG_SECONDS
    ):
        return costs[1]
    return costs[0] if costs else None


def _costs(shape: Shape, options: FitOptions, workers: Workers) -> list[Cost]:
    costs = [] if options.route == "wide" else [gram_cost(shape, options, workers)]
    if options.route != "gram" and not options.needs_gram:
        costs += [wide_cost(shape, options, workers, in_files) for in_files in (False, True)]
    return costs


def _refusal(shape: Shape, options: FitOptions, workers: Workers) -> str:
    def too_many(nodes: int) -> bool:
        narrower = replace(shape, nodes=nodes, chunk_bytes=shape.chunk_bytes * nodes // shape.nodes)
        return fitting_route(narrower, options, workers) is None

    def too_little(mebibytes: int) -> bool:
        return fitting_route(shape, options, replace(workers, memory=mebibytes * 2**20)) is None

    enough = bisect.bisect(range(2**30), False, key=lambda size: not too_little(size)) * 2**20
    most = bisect.bisect(range(1, shape.nodes), False, key=too_many)
    ways = [f"workers of {format_bytes(enough)}"]
    if options.needs_gram:
        ways.append("the methods refined, simplified or lasso_var, which need no N x N matrix")
    elif options.route == "gram":
        ways.append('route="auto"')
    if fitting_route(replace(shape, chunk_steps=1, chunk_bytes=0), options, workers):
        ways.append("smaller chunks (dask-cgp convert, on a machine that can hold one)")
    if workers.threads > 1 and fitting_route(shape, options, replace(workers, threads=1)):
        ways.append("one thread per worker")
    return (
        f"This fit does not fit a worker of {format_bytes(workers.memory)}, which has room for "
        f"{most:,} nodes, not {shape.nodes:,}. Use {', or '.join(ways)}."
    )
