"""What each route costs in bytes, tasks and operations, and the choice of one that fits."""

import bisect
from dataclasses import dataclass, replace

from dask.utils import format_bytes

from dask_cgp.domains import is_auto
from dask_cgp.engine.allocator import ROOMY_TRIM
from dask_cgp.engine.gram_route import FEW_LAGS, FEW_REGRESSORS
from dask_cgp.engine.problem import OWN_PRODUCT_LAGS
from dask_cgp.engine.rows import MOST_ROWS, PAIRS_PER_TASK, RESIDUAL_VALUES, rows_at_once
from dask_cgp.engine.series import BLOCK_VALUES, block_steps
from dask_cgp.engine.workers import Workers
from dask_cgp.errors import InputError
from dask_cgp.numerics.graph_filters import all_terms
from dask_cgp.numerics.moments.wide_design import MOST_PACKED_BYTES
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.options import LONGEST_DELAY, FitOptions

# Python with Dask and Numba loaded, the compiler's peak included.
IDLE_BYTES = 420 * 2**20
# A core of a recent server. Times are rough: they do not know how dense the graph will be.
INTEGER_RATE, FLOAT64_RATE, READ_RATE, MEMORY_RATE = 2.8e11, 4e10, 6e8, 1.5e9
# The refined method's comparisons on a sample of rows, its work on each row, and its screenings.
CHOOSING_SECONDS, ROW_SECONDS, ROW_STEP_SECONDS, SCREENINGS = 1.2, 5e-4, 1e-6, 14
# What more workers do not shorten, for each value of a wide default fit: the client's work, the
# designs that each worker makes, tasks that are not split, and ten gigabits a second. It is
# about what `jobs/benchmarks/replay.py` gives at 20,000 series.
UNSHARED_VALUE_SECONDS = 0.7e-6
# The stages of a fit with one solve, for the scheduler and the client.
STAGES_SECONDS = 0.2
EDGES_PER_NODE = 60
# A default fit of 20,000 series ran as many tasks as so many solves of all rows would.
REFINED_SOLVES = 12
EXCERPT_VALUES, FEWEST_EXCERPT_STEPS = 2**22, 8192
# Above so many nodes, with under so many steps for each, the refined method is quicker on the
# series than on the moments of each of its folds.
FEW_NODES, WIDE_STEPS_PER_NODE = 300, 3
# Series that are needed more than once stay on the workers, up to this share of their memory.
HELD_SHARE = 1 / 8
# With more rows than this, screening them against all sources is most of a default fit. They are
# then fitted in two sweeps or so. At a limit of 1,000, the scorecard's "halves" of A1B and ERA5
# list more edges that do not repeat.
MANY_ROWS = 2000
# A further pass over the data is not worth a share of the steps that moves errors by 0.05%, or
# among many rows by 0.5%.
NEGLIGIBLE_STEPS, NEGLIGIBLE_AMONG_MANY = 1e-3, 1e-2
# The Gram route has no passes to repeat, so it is left only for a clear gain.
WORTH_LEAVING_GRAM, LONG_SECONDS = 2.0, 20.0


@dataclass(frozen=True)
class Shape:
    nodes: int
    steps: int
    lags: int
    chunk_steps: int  # the steps that are read together
    chunk_bytes: int  # of one stored chunk, which must be decoded whole
    rereads: float = 1.0  # how many times a pass decodes each stored chunk
    candidates: float | None = None  # sources that a node may have, where a mask says so
    folds: int = 0
    parts: int = 1  # of the timeline
    order: int | None = None  # of the graph process, if the lags go on beyond it for free terms
    gap_steps: int = 0  # at which some node has a gap of its own; the Gram route keeps those whole


@dataclass(frozen=True)
class Cost:
    route: str
    peak_bytes: int
    unshared_seconds: float  # that more workers would not shorten
    shared_seconds: float  # on one core
    tasks: int
    block_steps: int
    scratch_bytes: int = 0
    holds_series: bool = False  # the values stay on the workers once they have been read
    reads: int = 1  # of each value, if it has no gaps and one treatment is tried

    def seconds(self, workers: Workers) -> float:
        return self.unshared_seconds + self.shared_seconds / (workers.count * workers.threads)

    def after(self, first: "Cost") -> "Cost":
        """Add the cost of earlier work, which alone reads the data."""
        return replace(
            first,
            route=self.route,
            peak_bytes=max(self.peak_bytes, first.peak_bytes),
            unshared_seconds=self.unshared_seconds + first.unshared_seconds,
            shared_seconds=self.shared_seconds + first.shared_seconds,
            tasks=self.tasks + first.tasks,
        )

    @property
    def useful_cores(self) -> int:
        """Return the number of cores beyond which no number would halve the time."""
        return max(round(self.shared_seconds / self.unshared_seconds), 1)


def gram_cost(shape: Shape, options: FitOptions, workers: Workers) -> Cost:
    nodes, lags, solves = shape.nodes, shape.lags, _solve_count(shape, options)
    columns = nodes + Basis(shape.steps, options.degree, options.periods).size
    square, block = 8 * columns**2, min(block_steps(nodes), shape.steps)
    blocks, parts = -(-shape.steps // block) + shape.folds, shape.parts
    products = (lags + 1) * square
    # Up to three sums wait at each level of the tree.
    waiting = min(blocks, 3 * (blocks.bit_length() // 2 + 1) + parts) + workers.threads
    reading = _reading_bytes(shape, block, workers) + waiting * products
    solving = _gram_solving_bytes(shape, options, workers)
    solving += (options.loss == "huber") * _reading_bytes(shape, block, workers)

    seconds = _read_seconds(shape) + 1.5 * (lags + 1) * nodes**2 * shape.steps / FLOAT64_RATE
    seconds += solves * 10 * lags * square / MEMORY_RATE
    serial = solves * options.is_dense * 150 * lags**2 * nodes**3 / FLOAT64_RATE
    tasks = 4 * blocks + _tasks_to_solve(shape, options, workers)
    peak = IDLE_BYTES + max(reading, solving) + _other_bytes(shape, workers)
    return Cost("gram", peak, STAGES_SECONDS + serial, seconds, tasks, block)


def _gram_solving_bytes(shape: Shape, options: FitOptions, workers: Workers) -> int:
    nodes, lags, parts = shape.nodes, shape.lags, shape.parts
    square = 8 * (nodes + Basis(shape.steps, options.degree, options.periods).size) ** 2
    products, covariances = (lags + 1) * square, (lags**2 + lags + 1) * square
    # A transfer holds a second copy for a moment.
    held = (parts + 1) * products + (1 + 2 * shape.folds + (workers.count > 1)) * covariances
    extra = (4 * lags + 6) * (options.algorithm == "refined") + (8 * lags + 14) * options.is_dense
    extra += 6 * lags * (options.loss == "huber")
    held += 8 * nodes * shape.gap_steps * (8 + 4 * shape.folds)  # Each design has them twice.
    return held + extra * square + workers.threads * 3 * 8 * MOST_ROWS * lags * nodes


def toeplitz_cost(shape: Shape, graph: Shape, options: FitOptions, workers: Workers) -> Cost:
    """Size the Gram route for the free terms, which have many lags but no Gram matrix."""
    nodes, block = shape.nodes, min(block_steps(shape.nodes), shape.steps)
    products = 8 * (shape.lags + 1) * (nodes + 32) ** 2
    blocks = -(-shape.steps // block) + shape.folds
    waiting = min(blocks, 3 * (blocks.bit_length() // 2 + 1) + shape.parts) + workers.threads
    reading = _reading_bytes(shape, block, workers) + waiting * products
    # A design holds the products both ways and the targets' own; each fold has two designs.
    solving = (shape.parts + 3 + 3 * (2 * shape.folds + 1 + (workers.count > 1))) * products
    excerpt = 32 * nodes * shape.steps // excerpt_stride(nodes, shape.steps)
    solving += _gram_solving_bytes(graph, options, workers) + excerpt
    peak = IDLE_BYTES + max(reading + excerpt // 2, solving) + _other_bytes(shape, workers)
    return Cost("gram", peak, 0.0, 0.0, 10 * blocks + 40 * workers.count * workers.threads, block)


def excerpt_stride(nodes: int, steps: int) -> int:
    """Return one in how many steps the Gram route keeps, for robust variances."""
    return -(-steps // max(EXCERPT_VALUES // nodes, FEWEST_EXCERPT_STEPS))


def wide_cost(
    shape: Shape, options: FitOptions, workers: Workers, in_files: bool, depth: int = 0
) -> Cost:
    """`depth` is the longest lag of the free terms, if there are any."""
    nodes, steps, lags, solves = shape.nodes, shape.steps, shape.lags, _solve_count(shape, options)
    # A round of the refined method makes two signals of the series' size, and screens only one.
    signals, windows = (2, 1) if options.algorithm == "refined" else (0, lags)
    room = max(
        (workers.memory - IDLE_BYTES) / (12 * (signals + 4) * workers.threads), 8 * BLOCK_VALUES
    )
    block = int(min(max(min(room, 2**27) / (8 * nodes), 4 * max(lags, depth)), steps))
    blocks = -(-steps // block) + shape.folds
    series = (
        8
        * nodes
        * (steps + blocks * max(lags, depth))
        * (1 + signals + 2 * (options.loss == "huber") + bool(shape.gap_steps))
    )
    # A design is a second copy of its blocks, joined.
    held, scratch = (0, 2 * series) if in_files else (2 * series, 0)
    held += nodes * steps * (not in_files or nodes * steps <= MOST_PACKED_BYTES)  # As integers.
    terms = len(all_terms(lags)[0]) * (options.algorithm != "lasso_var")
    making = 8 * nodes * ((signals + 3) * block + 32 * (terms + 3 * lags + 3))
    sums = 8 * nodes * max(terms, OWN_PRODUCT_LAGS + 1) ** 2 * (min(blocks, 6) + 1)
    solving = 8 * (lags + 8) * max(RESIDUAL_VALUES, 16 * steps) + 32 * EDGES_PER_NODE * steps
    busy = max(_reading_bytes(shape, block, workers), sums + workers.threads * max(making, solving))

    rows = rows_at_once(steps) if shape.candidates is None else 64
    sources = nodes if shape.candidates is None else min(nodes, rows * shape.candidates)
    passes = solves + 1.5
    screened = solves * windows + lags * (1 + signals)
    seconds = 2 * _read_seconds(shape) + screened * 2 * nodes * sources * steps / INTEGER_RATE
    seconds += passes * nodes * steps * 8 * EDGES_PER_NODE / (4 * MEMORY_RATE)
    seconds += passes * in_files * nodes / rows * 8 * sources * steps / MEMORY_RATE
    tasks = 6 * blocks + _tasks_to_solve(shape, options, workers, 3 * blocks * in_files)
    peak = IDLE_BYTES + held + busy + _other_bytes(shape, workers)
    unshared = STAGES_SECONDS + passes * 16 * nodes * steps / MEMORY_RATE
    return Cost("wide", int(peak), unshared, seconds, tasks, block, scratch)


def _tasks_to_solve(shape: Shape, options: FitOptions, workers: Workers, more: int = 0) -> int:
    """Guess the tasks on a cluster. Each solve has a stage of rows, one of sums, and `more`."""
    threads, solves = workers.count * workers.threads, _solve_count(shape, options)
    if options.algorithm == "refined":  # It tries its choices on a sample of the rows.
        solves = min(solves, REFINED_SOLVES)
    return solves * (max(shape.nodes**2 // PAIRS_PER_TASK, threads) + threads + more)


def _solve_count(shape: Shape, options: FitOptions) -> int:
    """Guess how many times all rows are solved."""
    rounds = 8 if options.algorithm in ("refined", "base", "extended") else 1
    tries = 5 + 5 * is_auto(options.lags) + 8 * (options.density is not None)
    solves = rounds + (shape.folds or options.density is not None) * tries * -(-rounds // 2)
    return solves * (6 if options.loss == "huber" else 1)


def _reading_bytes(shape: Shape, block: int, workers: Workers) -> int:
    """A task's chunks wait for its neighbours' halos, and a block is copied a few times."""
    group = 8 * shape.nodes * min(max(shape.chunk_steps, block), shape.steps)
    groups = min(2.5 * workers.threads + 1, shape.steps / max(shape.chunk_steps, 1) + 1)
    working = 2 * shape.chunk_bytes + 6 * 8 * shape.nodes * block
    return int(groups * group + workers.threads * working)


def _other_bytes(shape: Shape, workers: Workers) -> int:
    """Copies of the graph, and freed memory that a task keeps at hand."""
    return (4 + workers.threads) * 12 * EDGES_PER_NODE * shape.nodes + ROOMY_TRIM


def _read_seconds(shape: Shape) -> float:
    return 8 * shape.nodes * shape.steps * shape.rereads / READ_RATE


def choose_route(shape: Shape, options: FitOptions, workers: Workers) -> Cost:
    if cost := fitting_route(shape, options, workers):
        return cost
    raise InputError(_refusal(shape, options, workers))


def fitting_route(shape: Shape, options: FitOptions, workers: Workers) -> Cost | None:
    costs = [c for c in _costs(shape, options, workers) if c.peak_bytes <= workers.usable]
    costs = [_with_reads(cost, shape, workers) for cost in costs]
    # On one core, since the route bounds the lags, and the model must not depend on the workers.
    times = [cost.unshared_seconds + cost.shared_seconds for cost in costs]
    if len(costs) > 1 and times[0] > max(WORTH_LEAVING_GRAM * times[1], LONG_SECONDS):
        return costs[1]
    return costs[0] if costs else None


def room_to_hold(values: int, cost: Cost | None, workers: Workers) -> bool:
    """Say whether so many values of the series can stay on the workers, beside a fit."""
    each, taken = 8 * values / workers.count, cost.peak_bytes if cost else IDLE_BYTES
    return each <= min(HELD_SHARE * workers.memory, workers.usable - taken)


def are_worth_a_pass(lost: int, steps: int, nodes: int) -> bool:
    """Say whether the series should be read again, to predict so many more of their steps."""
    return lost >= (NEGLIGIBLE_AMONG_MANY if nodes > MANY_ROWS else NEGLIGIBLE_STEPS) * steps


def _with_reads(cost: Cost, shape: Shape, workers: Workers) -> Cost:
    """The wide route sums the series, and then cleans them. The refined method first reads them to
    find their treatment, and a graph process may need them again.
    """
    is_refined = shape.order is not None
    again = is_refined and are_worth_a_pass(shape.lags, shape.steps, shape.nodes)
    reads, values = is_refined + 1 + (cost.route == "wide") + again, shape.nodes * shape.steps
    if reads == 1 or not room_to_hold(values, cost, workers):
        return replace(cost, reads=reads)
    peak = cost.peak_bytes + 8 * values // workers.count
    return replace(cost, peak_bytes=peak, holds_series=True)


def _costs(shape: Shape, options: FitOptions, workers: Workers) -> list[Cost]:
    if shape.order is not None:
        return _free_costs(shape, replace(shape, lags=shape.order, order=None), options, workers)
    needs_series = bool(shape.gap_steps) and options.loss == "huber"
    costs = [] if options.route == "wide" or needs_series else [gram_cost(shape, options, workers)]
    if needs_series or (options.route != "gram" and not options.needs_gram):
        costs += [wide_cost(shape, options, workers, in_files) for in_files in (False, True)]
    return costs


def _free_costs(shape: Shape, graph: Shape, options: FitOptions, workers: Workers) -> list[Cost]:
    """Cost a problem that serves the free terms and, up to its order, the graph process."""
    wide = [wide_cost(graph, options, workers, in_files, shape.lags) for in_files in (False, True)]
    wide = [_timed_as_refined(own, shape, options) for own in wide]
    gram = _timed_as_refined(toeplitz_cost(shape, graph, options, workers), shape, options)
    # Huber's loss changes the targets, and only the series can follow that at every lag.
    if options.route == "wide" or options.loss == "huber":
        return wide
    if options.route == "auto":
        is_wide = shape.nodes > FEW_NODES and shape.steps < WIDE_STEPS_PER_NODE * shape.nodes
        return wide if is_wide else [gram, *wide]
    # A forced Gram route is refused only if the graph process alone would not fit.
    least, room = (
        gram_cost(replace(graph, folds=0, parts=1, gap_steps=0), options, workers),
        workers.usable,
    )
    return [gram] if gram.peak_bytes <= room else wide if least.peak_bytes <= room else [least]


def _timed_as_refined(cost: Cost, shape: Shape, options: FitOptions) -> Cost:
    """Time the refined method. On real panels, most of it is work on each row's own few terms."""
    nodes, steps, turns = shape.nodes, shape.steps, 6 if options.loss == "huber" else 1
    if cost.route == "gram":
        rows = nodes * (ROW_SECONDS + ROW_STEP_SECONDS * steps / excerpt_stride(nodes, steps))
        products = nodes**2 * (LONGEST_DELAY + 1)
        others = _read_seconds(shape) + products * steps / FLOAT64_RATE
        unshared = products * 400 / MEMORY_RATE  # Each worker assembles the moments for itself.
        if nodes * FEW_LAGS <= FEW_REGRESSORS:
            unshared, rows = unshared + rows, 0.0
    else:
        rows = nodes * (ROW_SECONDS + ROW_STEP_SECONDS * steps * (1 + 2 * bool(cost.scratch_bytes)))
        sources = nodes if shape.candidates is None else min(nodes, 64 * shape.candidates)
        others = 2 * _read_seconds(shape) + SCREENINGS * 2 * nodes * sources * steps / INTEGER_RATE
        unshared = UNSHARED_VALUE_SECONDS * nodes * steps
    unshared, shared = turns * (CHOOSING_SECONDS + unshared), turns * (rows + others)
    return replace(cost, unshared_seconds=unshared, shared_seconds=shared)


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
