"""Wide and long series from zarr, on a real cluster of one-thread workers with capped memory.

Usage: python -m jobs.benchmarks.scale [wide] [default] [gaps] [long] [huge]
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from distributed import Client, get_client
from sklearn.linear_model import Lasso

import dask_cgp as cgp
from dask_cgp.clusters import cluster
from jobs.benchmarks import peers, records
from jobs.benchmarks.harness import (
    best_time,
    lagged,
    lagged_products,
    one_core,
    peak_memory,
    print_row,
)

LAGS, GIB = 3, 2**30
HEADER = ["Case", "Workers", "Route", "Time", "Planned", "Peak GiB", "Planned GiB"]


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak: int  # of the largest worker
    model: xr.Dataset


@contextmanager
def warm_cluster(workers: int, memory: str) -> Iterator[Client]:
    """Start a cluster whose workers have imported the package and loaded its kernels."""
    with cluster(workers, None, memory), tempfile.TemporaryDirectory() as folder:
        store = simulated(Path(folder), 500, 200)[0]
        cgp.fit(store, lags=LAGS, lambda1=0.2, route="gram")
        cgp.fit(store)
        yield get_client()


def measure(
    name: str, data: Any, workers: int, memory: str, repeats: int = 1, **options: Any
) -> Measured:
    options = {"lags": LAGS} | options
    with warm_cluster(workers, memory) as client:
        plan = cgp.plan(data, **options)
        seconds, model = best_time(partial(cgp.fit, data, **options), repeats)
        peak = max(client.run(peak_memory).values())
    route = plan.route + ", in files" * bool(plan.scratch)
    times = (f"{s:,.1f} s" for s in (seconds, plan.seconds))
    sizes = (f"{b / GIB:.2f}" for b in (peak, plan.peak_memory))
    print_row([name, workers, route, *times, *sizes])
    return Measured(seconds, peak, model)


def simulated(folder: Path, nodes: int, steps: int) -> tuple[Path, xr.Dataset]:
    store = folder / f"kr-{nodes}-{steps}.zarr"
    if not store.with_suffix(".truth").exists():
        truth = cgp.simulate("kr", nodes=nodes, steps=steps, store=store, overwrite=True)[1]
        cgp.save(truth, store.with_suffix(".truth"))
    return store, cgp.load(store.with_suffix(".truth"))


def recovery(model: xr.Dataset, truth: xr.Dataset) -> str:
    scores = cgp.score(model, truth, fdr=0.05 if "q_value" in model else None)
    found, false = 1 - scores["miss_rate"], scores["false_share"]
    return f"{found:.1%} of the true edges found; {false:.1%} of those found are false"


def scikit_learn_seconds(values: np.ndarray, penalty: float, rows: int = 5) -> float:
    """Return the time for all rows, at the loosest tolerance that is accurate enough."""
    design, targets = lagged((values - values.mean(axis=0)) / values.std(axis=0), LAGS)
    design, targets = np.asfortranarray(design), np.asfortranarray(targets[:, :rows])

    def solve(tol: float) -> np.ndarray:
        lasso = Lasso(penalty, fit_intercept=False, tol=tol, copy_X=False, max_iter=10**5)
        return np.array([lasso.fit(design, y, check_input=False).coef_.copy() for y in targets.T])

    def violation(coefs: np.ndarray) -> float:
        slope = (targets.T - coefs @ design.T) @ design / len(design) / penalty
        return float(np.where(coefs == 0, abs(slope) - 1, abs(slope - np.sign(coefs))).max())

    tolerances = 10.0 ** -np.arange(3, 10)
    seconds = peers.time_at_accuracy(
        lambda tol: best_time(partial(solve, tol), 1), tolerances, violation
    )
    return seconds * values.shape[1] / rows


def wide(folder: Path, nodes: int = 20_000, steps: int = 1000) -> None:
    (store, truth), penalty = simulated(folder, nodes, steps), 4.5 / (steps - LAGS) ** 0.5
    one, two = (
        measure("wide, simplified", store, workers, "2GiB", method="simplified", lambda1=penalty)
        for workers in (1, 2)
    )
    with one_core():
        theirs = scikit_learn_seconds(xr.open_zarr(store)["x"].values, penalty)
        matrix = np.ones((3000, 3000), np.float32)
        rate = 2 * 3000**3 / best_time(lambda: matrix @ matrix.copy())[0]
    screening = 2 * nodes**2 * steps * LAGS / rate
    print(f"Per core: {theirs / (2 * two.seconds):.0f}x scikit-learn ({theirs:,.0f} s)")
    print(f"{2 * two.seconds / screening:.1f}x one screening pass ({screening:.1f} s on one core)")
    print(f"Two workers are {one.seconds / two.seconds:.2f}x one. {recovery(two.model, truth)}")


def default(folder: Path, nodes: int = 20_000) -> None:
    store, truth = simulated(folder, nodes, 1000)
    fixed = {"lags": LAGS, "method": "simplified", "lambda1": 4.5 / 997**0.5}
    plain, found = (
        measure(name, store, 2, "4GiB", **options)
        for name, options in (("wide, simplified", fixed), ("wide, default", {"lags": "auto"}))
    )
    print(f"{found.seconds / plain.seconds:.1f}x the time. {recovery(found.model, truth)}")


def gaps(folder: Path, nodes: int = 20_000) -> None:
    store, truth = simulated(folder, nodes, 1000)
    whole, series = (
        measure("wide, default", store, 2, "4GiB", lags="auto"),
        xr.open_zarr(store)["x"],
    )
    for name, record in (("long gaps", records.long_gaps), ("ragged ends", records.ragged)):
        values = record(series.values, np.random.default_rng(0))
        cgp.convert(series.copy(data=values), path := folder / f"{name}.zarr", overwrite=True)
        found = measure(f"wide, default, {name}", path, 2, "4GiB", lags="auto")
        print(
            f"{found.seconds / whole.seconds:.2f}x the time and {found.peak / whole.peak:.2f}x the "
            f"memory. {recovery(found.model, truth)}"
        )


def huge(folder: Path) -> None:
    store, truth = simulated(folder, 100_000, 1000)
    found = measure("100,000 nodes, default", store, 2, "3.25GiB", lags="auto")
    print(
        f"At most {(2 * found.peak + peak_memory()) / GIB:.1f} GiB in all. "
        f"{recovery(found.model, truth)}"
    )


def long(folder: Path, nodes: int = 300) -> None:
    short, full = (simulated(folder, nodes, steps)[0] for steps in (10**5, 10**6))
    with warm_cluster(2, "1GiB") as client:
        chunks = xr.open_zarr(full)["x"].data.to_delayed().ravel()
        floor = best_time(
            lambda: client.gather(client.compute([_floor(chunk) for chunk in chunks]))
        )[0]
    for method in ("simplified", "refined"):
        tenth = measure(f"100,000 steps, {method}", short, 2, "1GiB", 3, method=method)
        one, two = (
            measure(f"1,000,000 steps, {method}", full, n, "1GiB", 3, method=method) for n in (1, 2)
        )
        print(f"{two.seconds / floor:.2f}x reading and the M + 1 products ({floor:.1f} s)")
        print(
            f"Ten times the steps: {two.seconds / tenth.seconds:.1f}x the time, "
            f"{two.peak / tenth.peak:.2f}x the memory"
        )
        print(f"Two workers are {one.seconds / two.seconds:.2f}x one.")


@dask.delayed
def _floor(values: np.ndarray) -> float:
    return sum(float(product[0, 0]) for product in lagged_products(values, LAGS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["wide", "default", "long"])
    parser.add_argument("--folder", type=Path, help="keep the simulated stores here (4 GB)")
    given = parser.parse_args()
    warnings.simplefilter("ignore", cgp.FitWarning)
    warnings.filterwarnings("error", "Sending large graph")
    print_row(HEADER, header=True)
    with tempfile.TemporaryDirectory() as temporary:
        parts: dict[str, Callable[[Path], None]] = {
            "wide": wide,
            "default": default,
            "gaps": gaps,
            "long": long,
            "huge": huge,
        }
        for part in given.parts:
            parts[part](given.folder or Path(temporary))


if __name__ == "__main__":
    main()
