"""The time and memory of `convert` on a table, and on one ten times as long.

Usage: python -m jobs.benchmarks.tables
"""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import dask_cgp as cgp
from jobs.benchmarks.harness import best_time, peak_memory, print_row

NODES = 200


def write_table(file: Path, steps: int, long: bool) -> None:
    times = pd.date_range("2000", periods=steps, freq="h", name="time")
    for start in range(0, steps, 2000):
        own = times[start : start + 2000]
        values = np.random.default_rng(start).standard_normal((len(own), NODES)).round(3)
        frame = pd.DataFrame(values, own, pd.Index([f"s{n}" for n in range(NODES)], name="node"))
        (frame.stack().rename("value") if long else frame).to_csv(file, mode="a", header=not start)


def convert(file: Path) -> tuple[float, int]:
    return best_time(lambda: cgp.convert(file, file.with_suffix(".zarr")), 1)[0], peak_memory()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20_000, help="of the shorter wide table")
    steps = parser.parse_args().steps
    print_row(["Table", "File", "Time", "Peak memory"], header=True)
    for long, length in (
        (False, steps),
        (False, 10 * steps),
        (True, steps // 4),
        (True, 10 * steps // 4),
    ):
        fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        with tempfile.TemporaryDirectory() as folder, fresh:
            write_table(file := Path(folder, "table.csv"), length, long)
            seconds, peak = fresh.submit(convert, file).result()
            name = f"{'long' if long else 'wide'}, {length:,} steps of {NODES}"
            print_row(
                [
                    name,
                    f"{file.stat().st_size / 1e6:,.0f} MB",
                    f"{seconds:.1f} s",
                    f"{peak / 2**20:.0f} MiB",
                ]
            )


if __name__ == "__main__":
    main()
