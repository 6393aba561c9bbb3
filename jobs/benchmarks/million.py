"""One block of rows against a million series of 500 steps, on a worker of 8 GiB.

Usage: python -m jobs.benchmarks.million [--nodes 1000000]

A whole fit of that size is for a large cluster. This runs what each of its tasks would: a sweep and
the tests, on series in a scratch file. Each row has three true sources, drawn from all the series.
"""

import argparse
import tempfile
import time
from dataclasses import replace

import dask.array as da
import numpy as np
from scipy.sparse import csr_array

import dask_cgp as cgp
from dask_cgp.choosing.contest import usual_strength
from dask_cgp.engine.rows import rows_at_once
from dask_cgp.engine.scratch import side_by_side, stored
from dask_cgp.estimators.interface import Constraints, Request, sweep_screening
from dask_cgp.inference.edge_tests import Tests
from dask_cgp.inference.stepwise import Bars, stepwise_tests
from dask_cgp.numerics.moments.time_blocks import TimeBlock
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.significance import bonferroni
from dask_cgp.numerics.solvers.penalties import Penalty
from dask_cgp.numerics.solvers.working_set import solve_rows
from dask_cgp.numerics.term_columns import Columns
from dask_cgp.options import LONGEST_DELAY, EstimatorOptions
from jobs.benchmarks.harness import peak_memory
from jobs.benchmarks.scale import GIB, warm_cluster

STEPS, MEMORY, WEIGHT, SOURCES = 500, "8GiB", 0.5, 3
# A fit sweeps twice, and looks once more at all pairs for look-alikes.
SWEEPS = 3


def one_block(nodes: int, folder: str) -> str:
    rng, rows, layout = np.random.default_rng(0), rows_at_once(STEPS), Columns(LONGEST_DELAY, nodes)
    targets, true = np.arange(rows), rng.integers(rows, nodes, (rows, SOURCES))
    blocks = [stored(rng.standard_normal((nodes, STEPS // 10)), folder) for _ in range(10)]
    sources = side_by_side(blocks, folder)
    present = sources[targets]
    present[:, 1:] += WEIGHT * sum(sources[own][:, :-1] for own in true.T)
    block = TimeBlock(sources, np.arange(LONGEST_DELAY, STEPS))
    design = WideDesign.on_the_past(sources, present, [block], np.ones((LONGEST_DELAY, nodes)))
    first_lag = WideDesign.on_the_past(sources, present, [block], np.ones((1, nodes)))

    steps, own_past = len(block.steps), layout.ones(targets, 1, targets)[:rows]
    free = Constraints(np.ones(nodes), csr_array((nodes, nodes)))
    strength = usual_strength(nodes, Request(EstimatorOptions(), free, concavity=0.5))
    lambdas = np.full((1, rows), strength / steps**0.5)
    penalty = Penalty(
        lambdas, np.ones(nodes), own_past[:, :nodes], screening=sweep_screening(steps)
    )
    penalty, started = replace(penalty, inverse_gammas=np.full(nodes, 0.5)), time.perf_counter()
    (fit,) = solve_rows(first_lag, targets, penalty, EstimatorOptions.tol)
    swept = time.perf_counter()
    given = layout.stacked([fit.coefs]), Penalty(lambdas, np.ones(layout.width), own_past)
    bars, ones = Bars(layout, np.full(rows, steps), LONGEST_DELAY), np.ones(rows)
    tests = Tests.of(
        layout, stepwise_tests(design, targets, design, *given, bars, ones.astype(int), ones)
    )
    sweep, testing = swept - started, time.perf_counter() - swept

    is_listed = np.abs(tests.z) > bonferroni(nodes * LONGEST_DELAY)
    is_true = (tests.columns[:, None] == true[tests.targets]).any(axis=1)
    hours = (SWEEPS * sweep + testing) * nodes / rows / 3600
    return (
        f"{rows} rows: a sweep takes {sweep:.1f} s and the tests {testing:.1f} s, in "
        f"{peak_memory() / GIB:.1f} GiB. They list {(is_listed & is_true).sum() / true.size:.0%} "
        f"of the true edges and {(is_listed & ~is_true).sum()} others. All the rows would take "
        f"{hours:.0f} hours on one core."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=10**6)
    nodes = parser.parse_args().nodes
    print(cgp.plan(da.zeros((STEPS, nodes), chunks=(20, -1)), workers=64, memory_limit="16GiB"))
    with tempfile.TemporaryDirectory() as folder, warm_cluster(1, MEMORY) as client:
        print(client.submit(one_block, nodes, folder).result())


if __name__ == "__main__":
    main()
