"""The time of `fit(data)` on the real panels, beside an earlier release and what users run instead.

Usage: python -m jobs.benchmarks.default_speed [PART ...] [--release 57aa946]
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from jobs import datasets
from jobs.benchmarks import peers
from jobs.benchmarks.harness import best_time, lagged, print_row

ROOT = Path(__file__).parents[2]
PANELS = "ERA5", "OSTIA", "A1B", "traffic", "flood", "EEG", "FRED-MD"
SIMULATED = "31x18000", "1000x2000", "5000x1000", "20000x1000"  # series x steps
PEER_LAGS, PEER_ROWS = 3, 3
# The first fit of a process loads its kernels. Quick fits are repeated.
TIMING = """
import sys, time, warnings, dask_cgp as cgp
from jobs import datasets
from jobs.benchmarks.harness import one_core, peak_memory
warnings.simplefilter("ignore")
with one_core():
    for nodes, route in (140, "gram"), (400, "wide"):
        cgp.fit(cgp.simulate(nodes=nodes, steps=300)[0], lags=2, route=route)
    for name in sys.argv[1:]:
        if name in datasets.PANELS:
            data, times = datasets.PANELS[name](), []
        else:
            nodes, steps = map(int, name.split("x"))
            data, times = cgp.simulate(nodes=nodes, steps=steps)[0], []
        while len(times) < 3 and sum(times) < 12:
            started = time.perf_counter()
            cgp.fit(data)
            times.append(time.perf_counter() - started)
        print(min(times), cgp.plan(data).seconds, peak_memory() / 2**30)
"""
LONG_FIT = """
import sys, warnings, dask_cgp as cgp
from jobs.benchmarks.harness import best_time, one_core
warnings.simplefilter("ignore")
with one_core():
    print(best_time(lambda: cgp.fit(sys.argv[1], lags=3, method=sys.argv[2]), 2)[0])
"""
FIRST_FIT = """
import numpy, pandas, dask_cgp
values = numpy.random.default_rng(0).standard_normal((500, 12))
values[1:] += 0.4 * numpy.roll(values[:-1], 1, axis=1)
dask_cgp.fit(pandas.DataFrame(values))
"""


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """Yield a folder with the package of that commit, and today's benchmarks."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "dask_cgp"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        shutil.copytree(ROOT / "jobs", Path(folder, "jobs"))
        yield Path(folder)


def python(folder: Path, *arguments: str, **variables: str) -> str:
    variables |= {"PYTHONPATH": str(folder), "DASK_CGP_DATA": str(datasets.FOLDER.resolve())}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout


def against_the_release(release: Path) -> None:
    print_row(["Panel", "Now", "Release", "Speed-up", "Planned", "GiB", "Release"], header=True)
    for name in (*SIMULATED, *PANELS):
        (seconds, planned, peak), (old, _, old_peak) = (
            map(float, python(folder, "-c", TIMING, name).split()) for folder in (ROOT, release)
        )
        times = (f"{value:.1f} s" for value in (seconds, old))
        peaks = (f"{value:.2f}" for value in (peak, old_peak))
        print_row([name, *times, f"{old / seconds:.1f}x", f"{planned:.1f} s", *peaks])


def long_data(release: Path) -> None:
    """Time a million steps of 300 series, from zarr, on one core."""
    with tempfile.TemporaryDirectory() as folder:
        store = str(Path(folder, "long.zarr"))
        python(ROOT, "-m", "dask_cgp", "simulate", store, "--nodes", "300", "--steps", "1000000")
        print_row(["Method, with 3 lags", "Now", "Release"], header=True)
        for method in ("simplified", "refined"):
            times = (float(python(own, "-c", LONG_FIT, store, method)) for own in (ROOT, release))
            print_row([method, *(f"{value:.1f} s" for value in times)])


def against_cross_validated_lassos() -> None:
    """Time each peer's own five-fold search on a few rows, with its defaults, and scale it up."""
    print_row(["Panel", "LassoCV", "adelie"], header=True)
    for name in PANELS:
        values = np.asarray(data := datasets.PANELS[name](), float).reshape(len(data), -1)
        values = values[:, np.isnan(values).mean(axis=0) < 0.5]
        values = np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
        design, targets = lagged(values, PEER_LAGS)
        rows = np.random.default_rng(0).choice(values.shape[1], PEER_ROWS, replace=False)
        cells = []
        for peer in ("LassoCV", "adelie"):
            seconds, finished = peers.cross_validated(peer, design, targets[:, rows])
            cells.append("over " * (not finished) + f"{seconds * values.shape[1]:,.0f} s")
        print_row([name, *cells])


def start_up(release: Path) -> None:
    def seconds(folder: Path, arguments: Sequence[str], repeats: int, **variables: str) -> float:
        return best_time(partial(python, folder, *arguments, **variables), repeats)[0]

    stack = seconds(ROOT, ["-c", "import xarray, dask.array, zarr, numba"], 5)
    print_row(["Start-up", "Now", "Release", "Importing the stack"], header=True)
    for flag in ("--help", "--version"):
        times = [seconds(folder, ["-m", "dask_cgp", flag], 5) for folder in (ROOT, release)]
        print_row([flag, *(f"{value:.2f} s" for value in (*times, stack))])
    times = []
    for folder in (ROOT, release):
        with tempfile.TemporaryDirectory() as empty:
            times.append(seconds(folder, ["-c", FIRST_FIT], 1, NUMBA_CACHE_DIR=empty))
    print_row(["first fit", *(f"{value:.1f} s" for value in (*times, stack))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument("--release", default="57aa946", help="the commit to compare with")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with checked_out(given.release) as release:
        parts: dict[str, Callable[[], None]] = {
            "panels": partial(against_the_release, release),
            "long": partial(long_data, release),
            "peers": against_cross_validated_lassos,
            "start": partial(start_up, release),
        }
        for name in given.parts or parts:
            parts[name]()
            print()


if __name__ == "__main__":
    main()
