"""What the benchmarks share: one core, a clock, the optimality measure and a table."""

import asyncio
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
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


def pickled_size(value: object) -> int:
    """Return the bytes that a value takes on the wire, without copying its arrays."""
    buffers: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(buffer.raw().nbytes for buffer in buffers)


@contextmanager
def slow_link(address: str, round_trip: float) -> Iterator[str]:
    """Yield a loopback address that leads to this one, with a delay and no limit on the rate."""
    port, loop = int(address.rpartition(":")[2]), asyncio.new_event_loop()

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(ConnectionError):
            while content := await reader.read(2**22):
                loop.call_later(round_trip / 2, writer.write, content)
        loop.call_later(round_trip / 2, writer.close)

    async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port, limit=2**22)
        await asyncio.gather(relay(reader, far_writer), relay(far_reader, writer))

    server = loop.run_until_complete(asyncio.start_server(connect, "127.0.0.1", 0, limit=2**22))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    try:
        yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        loop.call_soon_threadsafe(server.close)
