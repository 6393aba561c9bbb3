"""What a cluster gains on a default fit, what it sends, and what more workers would gain.

Usage: python -m jobs.benchmarks.cluster [speed] [shared] [traffic] [link] [replay] [--cases 2000]
A case is a real panel, or a number of simulated series of 1,000 steps. Each is read from zarr.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr
from distributed import Client, get_task_stream

import dask_cgp as cgp
from dask_cgp.engine import execution
from dask_cgp.engine.tasks import dealt_task
from jobs import datasets
from jobs.benchmarks.harness import best_time, one_core, print_row, slow_link
from jobs.benchmarks.replay import Link, Stage, record, recorded_seconds, replay
from jobs.benchmarks.scale import recovery, simulated, warm_cluster

MEMORY, LATENCY = "8GiB", 0.04
SMALL_MEMORY = "2.5GiB"  # Eight such workers fit on one machine.
# Ten gigabits a second, and the scheduler as it is on this machine.
NETWORK_BYTES_PER_SECOND = 1.25e9
LONG_SECONDS = 30
NEIGHBOUR = """
import os, sys, warnings, dask, threadpoolctl, dask_cgp as cgp
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
threadpoolctl.threadpool_limits(1)
dask.config.set(scheduler="synchronous")
warnings.simplefilter("ignore")
cgp.fit(cgp.simulate(nodes=400, steps=300)[0])
print(flush=True)
while True:
    cgp.fit(sys.argv[1])
"""


def stored(case: str, folder: Path) -> Path:
    if case.isdecimal():
        return simulated(folder, int(case), 1000)[0]
    cgp.convert(datasets.PANELS[case](), folder / f"{case}.zarr", overwrite=True)
    return folder / f"{case}.zarr"


def in_turn(*works: Callable[[], float]) -> list[float]:
    """Return each work's median time. They take turns, as the machine's speed drifts."""
    rounds = [[work() for work in works]]
    while len(rounds) < 5 and max(rounds[0]) < LONG_SECONDS:
        rounds.append([work() for work in works])
    return np.median(rounds, axis=0).tolist()


def timed(store: Path) -> float:
    return best_time(partial(cgp.fit, store), 1)[0]


def on_one_core(store: Path) -> float:
    with one_core():
        return timed(store)


def bytes_sent(client: Client) -> int:
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def data_bytes(store: Path) -> int:
    plan = cgp.plan(store)
    return 8 * plan.nodes * plan.steps


def speed(stores: dict[str, Path]) -> None:
    header = ["Case", "One core", "Two workers", "Speed-up", "Busy", "Stages", "Tasks", "Data sent"]
    print_row(header, header=True)
    with warm_cluster(2, MEMORY) as client:
        for name, store in stores.items():
            facts: list[Sequence[float]] = []

            def on_cluster(store: Path = store, facts: list[Any] = facts) -> float:
                spy = mock.patch.object(
                    execution, "_run_on_cluster", wraps=execution._run_on_cluster
                )
                sent = bytes_sent(client)
                with get_task_stream() as stream, spy as stages:
                    seconds = timed(store)
                steps = (step for task in stream.data for step in task["startstops"])
                spans = [own["stop"] - own["start"] for own in steps if own["action"] == "compute"]
                busy, count = sum(spans) / seconds / 2, stages.call_count
                facts.append((busy, count, len(spans), bytes_sent(client) - sent))
                return seconds

            one, two = in_turn(partial(on_one_core, store), on_cluster)
            busy, stages, tasks, sent = np.median(facts, axis=0)
            cells = f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}", f"{busy:.0%}"
            times = sent / data_bytes(store)
            print_row([name, *cells, int(stages), int(tasks), f"{times:.1f} times"])


def shared(stores: dict[str, Path]) -> None:
    """Count processor time, which shows the work that is repeated even on two cores.

    The client's own is that of the thread that calls `fit`. The scheduler shares its process. Cores
    that share a cache slow each other, so the lone worker is also timed beside a busy neighbour.
    """
    header = ["Case", "1 worker", "1, beside a neighbour", "6 workers", "Ratio to 1 worker"]
    print_row([*header, "Client's share", "With the scheduler"], header=True)
    spent: dict[str, list[np.ndarray]] = {name: [] for name in stores}
    for workers, has_neighbour in (1, False), (1, True), (6, False):
        with warm_cluster(workers, "3.5GiB") as client:

            def clocks(client: Client = client) -> np.ndarray:
                on_workers = sum(client.run(time.process_time).values())
                return np.array([on_workers, time.thread_time(), time.process_time()])

            for name, store in stores.items():
                with busy_neighbour(store) if has_neighbour else nullcontext():
                    before = clocks()
                    cgp.fit(store)
                    spent[name].append(clocks() - before)
    for name, (one, crowded, six) in spent.items():
        times, shares = (f"{own[0]:.1f} s" for own in (one, crowded, six)), six[1:] / six[0]
        print_row([name, *times, f"{six[0] / one[0]:.2f}", *(f"{own:.1%}" for own in shares)])


def traffic(stores: dict[str, Path]) -> None:
    """Count the bytes sent between workers. Nothing is timed, so they may outnumber the cores."""
    print_row(["Workers", *stores], header=True)
    for workers in (2, 4, 8):
        with warm_cluster(workers, SMALL_MEMORY) as client:
            cells = []
            for store in stores.values():
                before = bytes_sent(client)
                cgp.fit(store)
                cells.append(f"{(bytes_sent(client) - before) / data_bytes(store):.1f} times")
        print_row([workers, *cells])


def link(stores: dict[str, Path]) -> None:
    print_row(["Case", "Near", f"{LATENCY * 1000:.0f} ms away"], header=True)

    def through(address: str, store: Path) -> float:
        with Client(address):
            return timed(store)

    with warm_cluster(2, MEMORY) as client:
        near = str(client.scheduler_info()["address"])
        with slow_link(near, LATENCY) as far:
            for name, store in stores.items():
                times = in_turn(partial(through, near, store), partial(through, far, store))
                print_row([name, *(f"{own:.1f} s" for own in times)])


def measured_link() -> Link:
    def stage(tasks: int) -> None:
        execution.gather("", [dealt_task(place, int) for place in range(tasks)])

    with warm_cluster(2, MEMORY):
        one, many = (best_time(partial(stage, tasks), 20)[0] for tasks in (1, 101))
    return Link(NETWORK_BYTES_PER_SECOND, one, (many - one) / 100)


@contextmanager
def busy_neighbour(store: Path) -> Iterator[None]:
    """Run the same fit on the first core, as a second worker would, sharing cache and memory."""
    neighbour = subprocess.Popen([sys.executable, "-c", NEIGHBOUR, store], stdout=subprocess.PIPE)
    with neighbour:
        try:
            assert neighbour.stdout is not None
            neighbour.stdout.readline()
            yield
        finally:
            neighbour.kill()


def checked(store: Path, workers: int, found: Link) -> tuple[str, list[Stage], xr.Dataset]:
    """Set a replay beside the time that was measured. Return also a record, and its model."""
    records = []

    def predicted() -> float:
        with busy_neighbour(store) if workers > 1 else nullcontext():
            records.append(record(partial(cgp.fit, store)))
        return replay(records[-1][0], workers, found).total()

    with warm_cluster(workers, MEMORY):
        guess, seconds = in_turn(predicted, partial(timed, store))
    records.sort(key=lambda own: recorded_seconds(own[0]))
    return f"{guess:.1f} s (measured {seconds:.1f})", *records[len(records) // 2]


def projected(stores: dict[str, Path], check: bool = True) -> None:
    print(found := measured_link())
    header = ["Case", "One core", "1 worker", "2", "16", "64", "Speed-up on 64", "Spent on"]
    print_row(header, header=True)
    with one_core():
        cgp.fit(cgp.simulate(nodes=400, steps=300)[0])  # Loads the kernels.
    for name, store in stores.items():
        if check:
            (first, alone, model), (second, stages, _) = (checked(store, n, found) for n in (1, 2))
        else:
            alone, model = stages, _ = record(partial(cgp.fit, store))
            first, second = (f"{replay(stages, n, found).total():.1f} s" for n in (1, 2))
        one, many = recorded_seconds(alone), [replay(stages, n, found) for n in (16, 64)]
        causes = ", ".join(f"{cause} {seconds:.1f}" for cause, seconds in many[1].most_common())
        times = f"{one:.1f} s", first, second, *(f"{own.total():.1f} s" for own in many)
        print_row([name, *times, f"{one / many[1].total():.0f}", causes])
        print_recovery(model, store)


def print_recovery(model: xr.Dataset, store: Path) -> None:
    if (truth := store.with_suffix(".truth")).exists():
        print(recovery(model, cgp.load(truth)))


def main() -> None:
    parts = {
        "speed": speed,
        "shared": shared,
        "traffic": traffic,
        "link": link,
        "replay": projected,
    }
    parts["unchecked"] = partial(projected, check=False)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help='"unchecked" replays, and runs no cluster fit')
    parser.add_argument("--folder", type=Path, help="keep the stores here")
    parser.add_argument("--cases", nargs="+", default=["5000", "20000"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", cgp.FitWarning)
    with tempfile.TemporaryDirectory() as folder:
        stores = {case: stored(case, given.folder or Path(folder)) for case in given.cases}
        for part in given.parts or ["speed", "link", "replay"]:
            parts[part](stores)


if __name__ == "__main__":
    main()
