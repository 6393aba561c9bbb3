"""The time of `fit(data)` on the real panels, beside an earlier release and what users run instead.

Usage: python -m jobs.benchmarks.default_speed [PART ...] [--release c1a6567]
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
PANELS = "ERA5", "OSTIA", "A1B", "traffic", "flood", "EEG"
PEER_LAGS, PEER_ROWS = 3, 3
# The first fit of a process loads its kernels. Quick fits are repeated.
TIMING = """
import sys, time, warnings, dask_cgp as cgp
from jobs import datasets
from jobs.benchmarks.harness import one_core
warnings.simplefilter("ignore")
with one_core():
    for nodes, route in (140, "gram"), (400, "wide"):
        cgp.fit(cgp.simulate(nodes=nodes, steps=1600)[0], lags=2, route=route)
    for name in sys.argv[1:]:
        data, times = datasets.PANELS[name](), []
        while len(times) < 3 and sum(times) < 12:
            started = time.perf_counter()
            cgp.fit(data)
            times.append(time.perf_counter() - started)
        print(min(times), cgp.plan(data).seconds)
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
    now, before = (
        np.loadtxt(python(folder, "-c", TIMING, *PANELS).splitlines()) for folder in (ROOT, release)
    )
    print_row(["Panel", "Now", "Release", "Speed-up", "Planned"], header=True)
    for name, (seconds, planned), (old, _) in zip(PANELS, now, before, strict=True):
        times = (f"{value:.1f} s" for value in (seconds, old))
        print_row([name, *times, f"{old / seconds:.1f}x", f"{planned:.1f} s"])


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
    parser.add_argument("--release", default="c1a6567", help="the commit to compare with")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with checked_out(given.release) as release:
        parts: dict[str, Callable[[], None]] = {
            "panels": partial(against_the_release, release),
            "peers": against_cross_validated_lassos,
            "start": partial(start_up, release),
        }
        for name in given.parts or parts:
            parts[name]()
            print()


if __name__ == "__main__":
    main()
