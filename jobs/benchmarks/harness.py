"""What the benchmarks share: one core, a clock, the optimality measure and a table."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import dask
import numpy as np
from threadpoolctl import threadpool_limits

Result = TypeVar("Result")


@contextmanager
def one_core() -> Iterator[None]:
    """Hold this process, and those it starts, to one core."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if cores:
        os.sched_setaffinity(0, {max(cores)})
    try:
        with threadpool_limits(1), dask.config.set(scheduler="threads", num_workers=1):
            yield
    finally:
        if cores:
            os.sched_setaffinity(0, cores)


def best_time(work: Callable[[], Result], repeats: int = 3) -> tuple[float, Result]:
    """Return the shortest of some runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def peak_memory() -> int:
    """Return this process's most resident bytes, on Linux. `getrusage` would count its parent's."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def lagged(values: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the design `[x[k - 1], ..., x[k - M]]` and the targets `x[k]`, a row per step."""
    return np.hstack([values[lags - lag : -lag] for lag in range(1, lags + 1)]), values[lags:]


def lagged_products(values: np.ndarray, lags: int) -> list[np.ndarray]:
    """Do the M + 1 products that any Gram method needs: the floor."""
    return [values[lags:].T @ values[lags - lag : len(values) - lag] for lag in range(lags + 1)]


def violation(gram: np.ndarray, cross: np.ndarray, coefs: np.ndarray, penalty: float) -> float:
    """Return the lasso's largest optimality violation over some rows, relative to the penalty."""
    slope = cross - coefs @ gram
    excess = np.where(coefs == 0, np.abs(slope) - penalty, np.abs(slope - penalty * np.sign(coefs)))
    return max(float(excess.max()), 0.0) / penalty


def print_row(cells: Sequence[object], header: bool = False) -> None:
    """Print one row of a Markdown table as soon as it is known."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells))
