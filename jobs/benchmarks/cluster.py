"""What a cluster gains on a default fit, what it sends, and what more workers would gain.

Usage: python -m jobs.benchmarks.cluster [speed] [link] [replay] [--cases ERA5 2000 20000]
A case is a real panel, or a number of simulated series of 1,000 steps. Each is read from zarr.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable, Sequence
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
from jobs.benchmarks.replay import Link, record, recorded_seconds, replay
from jobs.benchmarks.scale import recovery, simulated, warm_cluster

MEMORY, LATENCY = "8GiB", 0.04
# Ten gigabits a second, and the scheduler as it is on this machine.
NETWORK_BYTES_PER_SECOND = 1.25e9
LONG_SECONDS = 30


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
            plan = cgp.plan(store)
            cells = f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}", f"{busy:.0%}"
            times = sent / (8 * plan.nodes * plan.steps)
            print_row([name, *cells, int(stages), int(tasks), f"{times:.1f} times"])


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


def projected(stores: dict[str, Path], checked: bool = True) -> None:
    print(found := measured_link())
    header = ["Case", "One core", "1 worker", "2", "16", "64", "Speed-up on 64", "Spent on"]
    print_row(header, header=True)
    with one_core():
        cgp.fit(cgp.simulate(nodes=400, steps=300)[0])  # Loads the kernels.
    for name, store in stores.items():
        stages, model = record(partial(cgp.fit, store))
        times = {count: replay(stages, count, found) for count in (1, 2, 16, 64)}
        cells = {count: f"{own.total():.1f} s" for count, own in times.items()}
        for count in (1, 2) if checked else ():
            with warm_cluster(count, MEMORY):
                (seconds,) = in_turn(partial(timed, store))
            cells[count] += f" (measured {seconds:.1f})"
        one, spent = recorded_seconds(stages), times[64]
        causes = ", ".join(f"{cause} {seconds:.1f}" for cause, seconds in spent.most_common())
        print_row([name, f"{one:.1f} s", *cells.values(), f"{one / spent.total():.0f}", causes])
        print_recovery(model, store)


def print_recovery(model: xr.Dataset, store: Path) -> None:
    if (truth := store.with_suffix(".truth")).exists():
        print(recovery(model, cgp.load(truth)))


def main() -> None:
    parts = {"speed": speed, "link": link, "replay": projected}
    parts["unchecked"] = partial(projected, checked=False)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help='"unchecked" replays, and runs no cluster fit')
    parser.add_argument("--cases", nargs="+", default=["ERA5", "2000", "20000"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", cgp.FitWarning)
    with tempfile.TemporaryDirectory() as folder:
        stores = {case: stored(case, Path(folder)) for case in given.cases}
        for part in given.parts or ["speed", "link", "replay"]:
            parts[part](stores)


if __name__ == "__main__":
    main()
