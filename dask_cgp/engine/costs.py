"""What each route costs: bytes at a worker's peak, tasks, and operations."""

from dataclasses import dataclass

from dask_cgp.engine.allocator import ROOMY_TRIM
from dask_cgp.engine.folds import BLOCKS, fold_count
from dask_cgp.engine.rows import MOST_ROWS
from dask_cgp.engine.series import BLOCK_VALUES, block_steps
from dask_cgp.engine.wide import RESIDUAL_VALUES, rows_at_once
from dask_cgp.engine.workers import Workers
from dask_cgp.numerics.polynomials import all_terms
from dask_cgp.numerics.trend import Basis
from dask_cgp.options import FitOptions, is_auto

# Python with Dask and Numba loaded, the compiler's peak included.
IDLE_BYTES = 420 * 2**20
# A core of a recent server. Times are rough: they do not know how dense the graph will be.
FLOAT32_RATE, FLOAT64_RATE, READ_RATE, MEMORY_RATE = 1e11, 5e10, 6e8, 1.5e9
EDGES_PER_NODE = 60


@dataclass(frozen=True)
class Shape:
    nodes: int
    steps: int
    lags: int
    chunk_steps: int  # the steps that are read together
    chunk_bytes: int  # of one stored chunk, which must be decoded whole
    rereads: float = 1.0  # how many times a pass decodes each stored chunk
    candidates: float | None = None  # sources that a node may have, where a mask says so


@dataclass(frozen=True)
class Cost:
    route: str
    peak_bytes: int
    seconds: float
    tasks: int
    block_steps: int
    scratch_bytes: int = 0


def gram_cost(shape: Shape, options: FitOptions, workers: Workers) -> Cost:
    nodes, lags, work = shape.nodes, shape.lags, _Work.of(shape, options)
    columns = nodes + Basis(shape.steps, options.degree, options.periods).size
    square, block = 8 * columns**2, min(block_steps(nodes), shape.steps)
    blocks, parts = -(-shape.steps // block) + work.folds, min(work.folds + 1, BLOCKS)
    products, covariances = (lags + 1) * square, (lags**2 + lags + 1) * square
    # Up to three sums wait at each level of the tree.
    waiting = min(blocks, 3 * (blocks.bit_length() // 2 + 1) + parts) + workers.threads
    reading = _reading_bytes(shape, block, workers) + waiting * products
    # A transfer holds a second copy for a moment.
    held = (parts + 1) * products + (1 + 2 * work.folds + (workers.count > 1)) * covariances
    extra = (4 * lags + 6) * (options.algorithm == "refined") + (8 * lags + 14) * options.is_dense
    extra += 6 * lags * (options.loss == "huber")
    solving = held + extra * square + workers.threads * 3 * 8 * MOST_ROWS * lags * nodes
    solving += (options.loss == "huber") * _reading_bytes(shape, block, workers)

    seconds = _read_seconds(shape) + 1.5 * (lags + 1) * nodes**2 * shape.steps / FLOAT64_RATE
    seconds += work.solves * 10 * lags * square / MEMORY_RATE
    serial = work.solves * options.is_dense * 150 * lags**2 * nodes**3 / FLOAT64_RATE
    tasks = 4 * blocks + work.solves * (max(nodes // MOST_ROWS, 4) + 4)
    peak = IDLE_BYTES + max(reading, solving) + _other_bytes(shape, workers)
    return Cost("gram", peak, serial + seconds / (workers.count * workers.threads), tasks, block)


def wide_cost(shape: Shape, options: FitOptions, workers: Workers, in_files: bool) -> Cost:
    nodes, steps, lags, work = shape.nodes, shape.steps, shape.lags, _Work.of(shape, options)
    # A round of the refined method makes two signals of the series' size, and screens only one.
    signals, windows = (2, 1) if options.algorithm == "refined" else (0, lags)
    room = max(
        (workers.memory - IDLE_BYTES) / (12 * (signals + 4) * workers.threads), 8 * BLOCK_VALUES
    )
    block = int(min(max(min(room, 2**27) / (8 * nodes), 4 * lags), steps))
    blocks = -(-steps // block) + work.folds
    series = 8 * nodes * (steps + blocks * lags) * (1 + signals + 2 * (options.loss == "huber"))
    # A design is a second copy of its blocks, joined.
    held, scratch = (0, 2 * series) if in_files else (2 * series, 0)
    terms = len(all_terms(lags)[0]) * (options.algorithm != "lasso_var")
    making = 8 * nodes * ((signals + 3) * block + 32 * (terms + 3 * lags + 3))
    sums = 8 * nodes * terms**2 * (min(blocks, 6) + 1)
    solving = 8 * (lags + 8) * max(RESIDUAL_VALUES, 16 * steps) + 32 * EDGES_PER_NODE * steps
    busy = max(_reading_bytes(shape, block, workers), sums + workers.threads * max(making, solving))

    rows = rows_at_once(steps) if shape.candidates is None else 64
    sources = nodes if shape.candidates is None else min(nodes, rows * shape.candidates)
    passes = work.solves + 1.5
    screened = work.solves * windows + 1.5 * lags * (1 + signals)
    seconds = 2 * _read_seconds(shape) + screened * 2 * nodes * sources * steps / FLOAT32_RATE
    seconds += passes * nodes * steps * 8 * EDGES_PER_NODE * 3 / (4 * MEMORY_RATE)
    seconds += passes * in_files * nodes / rows * 8 * sources * steps / MEMORY_RATE
    tasks = 6 * blocks + work.solves * (-(-nodes // rows) + 3 * blocks)
    peak = IDLE_BYTES + held + busy + _other_bytes(shape, workers)
    seconds /= workers.count * workers.threads
    return Cost("wide", int(peak), seconds, tasks, block, scratch)


@dataclass(frozen=True)
class _Work:
    folds: int
    solves: int  # how many times all rows are solved

    @classmethod
    def of(cls, shape: Shape, options: FitOptions) -> "_Work":
        folds = fold_count(shape.nodes, shape.steps) * options.holds_out
        rounds = 8 if options.algorithm in ("refined", "base", "extended") else 1
        tries = 5 + 5 * is_auto(options.lags) + 8 * (options.density is not None)
        solves = rounds + (folds or options.density is not None) * tries * -(-rounds // 2)
        return cls(folds, solves * (6 if options.loss == "huber" else 1))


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
