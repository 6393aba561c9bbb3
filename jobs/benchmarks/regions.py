"""Regions of a field: a planted link, runs with none, and the memory that a large field takes.

Usage: python -m jobs.benchmarks.regions [links] [memory] [--seeds 10]
"""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from distributed import get_client
from scipy import ndimage, signal

import dask_cgp as cgp
from dask_cgp.clusters import cluster
from jobs.benchmarks.harness import best_time, peak_memory, print_row

ROWS, COLUMNS, SMOOTHING, CARRY = 20, 30, 2.5, 0.5
CAUSE, EFFECT, RADIUS, DELAY = (5, 6), (14, 23), 3, 2


def field_and_index(seed: int) -> xr.Dataset:
    """Return a field of six areas, and an index that the north-western one drives 3 steps later."""
    rng = np.random.default_rng(seed)
    areas = rng.standard_normal((600, 2, 3))
    for step in range(1, len(areas)):
        areas[step] += 0.5 * areas[step - 1]
    cells = areas.repeat(4, axis=1).repeat(5, axis=2)
    index = rng.standard_normal(len(areas))
    index[3:] += 0.4 * areas[:-3, 1, 0]
    coords = {
        "time": xr.date_range("1970-01-01", periods=len(areas), freq="MS"),
        "lat": np.r_[-25.0:-5:5, 10:30:5],
        "lon": np.arange(172.5, 245, 5),
    }
    field = ("time", "lat", "lon"), cells + rng.standard_normal(cells.shape)
    return xr.Dataset({"sst": field, "soi": ("time", index)}, coords)


def smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), (0, width, width))
    return noise / noise.std(axis=0)


def _distances(centre: tuple[int, int]) -> np.ndarray:
    return np.linalg.norm(np.indices((ROWS, COLUMNS)).T - centre, axis=2).T


def smooth_field(seed: int, strength: float = 0.6, steps: int = 600) -> xr.DataArray:
    """Return a field where the area round one cell drives that round another, two steps later."""
    noise = smooth_noise(np.random.default_rng(seed), (steps, ROWS, COLUMNS), SMOOTHING)
    cause, effect = (np.exp(-((_distances(own) / RADIUS) ** 2) / 2) for own in (CAUSE, EFFECT))
    values = signal.lfilter([1], [1, -CARRY], noise, axis=0)
    push = np.tensordot(values, cause, 2)
    push = signal.lfilter([0] * DELAY + [strength / push.std()], [1, -CARRY], push)
    coords = {
        "time": np.arange(steps),
        "lat": 30.0 + np.arange(ROWS),
        "lon": np.arange(COLUMNS) - 10.0,
    }
    return xr.DataArray(values + push[:, None, None] * effect, coords, name="x")


def is_surest(model: xr.Dataset) -> bool:
    """Say whether the surest edge joins regions that reach into the two areas, at the delay."""
    table, grid = cgp.edges(model, fdr=0.05, details=True), cgp.on_grid(model, model["position"])
    causes, effects = (
        model["node"].values[grid.values[_distances(centre) <= RADIUS].astype(int)]
        for centre in (CAUSE, EFFECT)
    )
    surest = table.sort_values("z", key=abs).tail(1).itertuples()
    return any(
        own.source in causes and own.target in effects and own.lag == DELAY for own in surest
    )


def links(seeds: int) -> None:
    strengths = 0.4, 0.6, 0.0
    header = [f"Surest, at a strength of {own}" for own in strengths[:-1]]
    print_row(["regions", *header, "Edges a run", "Runs with none that list any"], header=True)
    counts: list[Any] = [10, 20, "auto"]
    for regions in counts:
        *linked, unlinked = (
            [cgp.fit(smooth_field(seed, strength), regions=regions) for seed in range(seeds)]
            for strength in strengths
        )
        listed, false = (
            [len(cgp.edges(m, fdr=0.05)) for m in own] for own in (linked[-1], unlinked)
        )
        found = (f"{sum(map(is_surest, models))} of {seeds}" for models in linked)
        print_row([regions, *found, np.mean(listed), f"{np.count_nonzero(false)} of {seeds}"])


def _block(template: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
    coarse = smooth_noise(np.random.default_rng(block_id[0]), (len(template), 40, 50), 3)
    return ndimage.zoom(coarse.astype(np.float32), (1, 10, 10), order=1)


def memory(seeds: int) -> None:
    header = ["400 x 500 cells", "As float64", "Time", "Worker's peak", "Planned", "Client's peak"]
    print_row(header, header=True)
    for steps in (600, 2400):
        with tempfile.TemporaryDirectory() as folder, cluster(1, None, "4GiB"):
            values = da.empty((steps, 400, 500), "f4", chunks=(20, -1, -1))
            coords = {"lat": np.linspace(-60, 60, 400), "lon": np.linspace(0, 150, 500)}
            field = xr.DataArray(
                values.map_blocks(_block, dtype="f4"), coords, ("time", "lat", "lon")
            )
            field.rename("x").to_zarr(store := Path(folder, "x.zarr"), zarr_format=2)
            seconds = best_time(partial(cgp.fit, store, regions=20), 1)[0]
            worker, planned = (
                max(get_client().run(peak_memory).values()),
                cgp.plan(store, regions=20),
            )
        sizes = (
            f"{own / 2**30:.1f} GiB"
            for own in (8 * field.size, worker, planned.peak_memory, peak_memory())
        )
        print_row([f"{steps} steps", next(sizes), f"{seconds:.0f} s", *sizes])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["links", "memory"])
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    warnings.simplefilter("ignore", cgp.FitWarning)
    for name in given.parts:
        {"links": links, "memory": memory}[name](given.seeds)
        print()


if __name__ == "__main__":
    main()
