"""Record a wide fit's tasks on one core, and replay them on any number of workers.

The client waits for each stage, so a fit takes the sum of its stages and of the client's own work.
Within a stage:

- what the client shares goes up the link once, and then doubles its holders with each transfer;
- designs are made by every worker, so more workers do not shorten that;
- a task starts when its inputs are done and a worker is free; fits of folds and sums over time are
  cut as the engine cuts them;
- the scheduler handles tasks one at a time, and results come down the link one at a time.
"""

import heapq
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import dask
from dask.callbacks import Callback
from dask.utils import key_split

from dask_cgp.choosing import cross_validation
from dask_cgp.engine import execution, problem, rows, tasks, wide_route
from dask_cgp.numerics.integer_products import PackedSources
from jobs.benchmarks.harness import one_core, pickled_size

SUMS_OVER_TIME, FOLD_FITS = ("term_products", "own_products"), "fit_sample"
# The engine groups short jobs into tasks of about this length.
TASK_SECONDS = 0.25


@dataclass(frozen=True)
class Link:
    bytes_per_second: float
    stage_seconds: float  # for a stage of one empty task, from the client and back
    task_seconds: float  # the scheduler's, for each further task


@dataclass
class Task:
    kind: str
    seconds: float
    result_bytes: int
    needs: list[Any]


@dataclass
class Stage:
    client_seconds: float  # before it began
    tasks: dict[Any, Task] = field(default_factory=dict)  # in the order in which they ran
    design_seconds: float = 0.0
    shared_bytes: int = 0


class _Recorder(Callback):
    def __init__(self) -> None:
        super().__init__()
        self.stages: list[Stage] = []
        self.derived: set[Any] = set()
        self.held: set[Any] = set()
        self.clock, self.making = time.perf_counter(), 0.0

    def lap(self) -> float:
        before, self.clock = self.clock, time.perf_counter()
        return self.clock - before

    def _start(self, graph: Any) -> None:
        self.stages.append(Stage(self.lap()))

    def _pretask(self, key: Any, graph: Any, state: Any) -> None:
        self.making, _ = 0.0, self.lap()

    def _posttask(self, key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        stage, seconds, kind = self.stages[-1], self.lap(), str(key).rpartition("-")[0]
        if key in self.derived:
            stage.design_seconds += seconds
        elif kind == "identity":  # A value of the client's, or one that is on the workers already.
            stage.shared_bytes += 0 if key in self.held else pickled_size(result)
        else:
            needs, size = list(state["dependencies"][key]), pickled_size(result)
            stage.tasks[key] = Task(kind or key_split(key), seconds - self.making, size, needs)
            stage.design_seconds += self.making
        self.lap()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Tell designs from other work, and held values from new ones. One core cannot."""
        last_rows, pack = rows.LastRows.get, PackedSources.of

        def derived(*given: Any, **plain: Any) -> Any:
            handle = tasks.derived(*given, **plain)
            self.derived.add(getattr(handle, "key", None))
            return handle

        def as_design(make: Callable[..., Any]) -> Callable[..., Any]:
            def timed(*given: Any) -> Any:
                started, before = time.perf_counter(), self.making
                made = make(*given)
                # A fold asks the whole problem for its rows in turn. That time counts once.
                self.making = before + time.perf_counter() - started
                return made

            return timed

        def left_on_workers(*given: Any) -> Any:
            self.held.add(getattr(handle := tasks.share(*given), "key", None))
            return handle

        with ExitStack() as stack:
            for module in (problem, wide_route):
                stack.enter_context(mock.patch.object(module, "derived", derived))
            stack.enter_context(mock.patch.object(execution, "share", left_on_workers))
            stack.enter_context(mock.patch.object(rows.LastRows, "get", as_design(last_rows)))
            stack.enter_context(mock.patch.object(PackedSources, "of", as_design(pack)))
            stack.enter_context(self)
            yield


def record(work: Callable[[], Any]) -> tuple[list[Stage], Any]:
    """Return the stages of some work, the last of which is the client's alone, and its result."""
    recorder = _Recorder()
    with one_core(), dask.config.set(scheduler="synchronous"), recorder.watching():
        recorder.lap()
        result = work()
    return [*recorder.stages, Stage(recorder.lap())], result


def recorded_seconds(stages: list[Stage]) -> float:
    shared = sum(task.seconds for stage in stages for task in stage.tasks.values())
    return shared + sum(stage.client_seconds + stage.design_seconds for stage in stages)


def replay(stages: list[Stage], workers: int, link: Link) -> Counter[str]:
    """Return the seconds that the work would take, by what they are spent on."""
    spent: Any = Counter()
    hops = math.ceil(math.log2(workers))
    for stage in stages:
        spent["client"] += stage.client_seconds
        spent["designs"] += stage.design_seconds
        moved = stage.shared_bytes * (2 + hops)
        if stage.tasks:
            pieces = _pieces(stage, workers)
            busy = _makespan(stage, pieces, workers)
            count = min(sum(pieces.values()), workers * max(busy / TASK_SECONDS, 1))
            spent["tasks"] += busy
            spent["scheduling"] += link.stage_seconds + max(
                link.task_seconds * min(count, workers), link.task_seconds * count - busy
            )
            needed = {key for task in stage.tasks.values() for key in task.needs}
            for key, task in stage.tasks.items():
                if task.kind == "time_block":  # Every worker gets the clean series.
                    moved += task.result_bytes * hops
                elif key not in needed:
                    moved += task.result_bytes * (pieces[key] if task.kind in SUMS_OVER_TIME else 1)
        spent["network"] += moved / link.bytes_per_second
    return spent


def _pieces(stage: Stage, workers: int) -> dict[Any, int]:
    fits = sum(task.kind == FOLD_FITS for task in stage.tasks.values())
    by_kind = dict.fromkeys(SUMS_OVER_TIME, min(workers, wide_route.MOST_SUMS))
    by_kind[FOLD_FITS] = cross_validation.pieces_of(fits, workers, cross_validation.ENOUGH_ROWS)
    return {key: by_kind.get(task.kind, 1) for key, task in stage.tasks.items()}


def _makespan(stage: Stage, pieces: dict[Any, int], workers: int) -> float:
    free, done = [0.0] * workers, dict[Any, float]()
    fixed = cross_validation.ROWS_OF_OVERHEAD / (
        cross_validation.ROWS_OF_OVERHEAD + cross_validation.ENOUGH_ROWS
    )
    for key, task in stage.tasks.items():
        ready = max((done.get(own, 0.0) for own in task.needs), default=0.0)
        repeated = fixed if task.kind == FOLD_FITS else 0.0
        for _ in range(pieces[key]):
            end = max(heapq.heappop(free), ready)
            end += task.seconds * (repeated + (1 - repeated) / pieces[key])
            heapq.heappush(free, end)
            done[key] = max(done.get(key, 0.0), end)
    return max(free)
