"""Run cases side by side, each on one core."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

import dask
from threadpoolctl import threadpool_limits

import dask_cgp as cgp
from jobs.scorecard.cases import Case, all_cases, simulated
from jobs.scorecard.measures import Figures

Result = TypeVar("Result")


def select(words: Sequence[str]) -> list[Case]:
    """Return the cases whose keys start with any of the words; with none, all."""
    cases = all_cases()
    if unknown := [word for word in words if not any(key.startswith(word) for key in cases)]:
        parts = ", ".join(dict.fromkeys(repr(case.part) for case in cases.values()))
        raise SystemExit(f"No case starts with {unknown[0]!r}. The parts are {parts}.")
    return [case for key, case in cases.items() if not words or key.startswith(tuple(words))]


def run(
    work: Callable[[str, int], Result], cases: Sequence[Case], processes: int | None
) -> Iterator[tuple[Case, list[Result]]]:
    """Yield each case, in order, with `work(key, seed)` for each of its seeds."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(processes, context, _warm_up) as pool:
        futures = [[pool.submit(work, c.key, seed) for seed in range(c.seeds)] for c in cases]
        try:
            for case, own in zip(cases, futures, strict=True):
                yield case, [future.result() for future in own]
        finally:
            pool.shutdown(cancel_futures=True)


def by_measure(by_seed: Sequence[Figures]) -> dict[str, list[float]]:
    return {name: [round(figures[name], 4) for figures in by_seed] for name in by_seed[0]}


def _warm_up() -> None:
    """Keep to one core, and load the kernels so that no case is charged for that."""
    threadpool_limits(1)
    dask.config.set(scheduler="synchronous")
    warnings.simplefilter("ignore", cgp.FitWarning)
    cgp.fit(simulated((), 0, nodes=20, steps=300).data)
