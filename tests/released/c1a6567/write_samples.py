"""Write `samples/`. To be run only at commit c1a6567, whose behaviour the samples record.

With this folder copied into a checkout of that commit:
`python -m tests.released.c1a6567.write_samples`.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr

import dask_cgp as cgp

from .. import write_samples as earlier
from ..cases import NODES, stored_series
from .cases import AHEAD, DELAY, DELAYED, OWN_LAG, RESULTS, SAMPLES
from .helpers import answers, given_in

RELEASE = "c1a6567"
STEPS, APPENDED, BURN_IN = 480, 40, 100
DAYS = pd.date_range("2021-01-01", periods=STEPS + APPENDED, name="time")
JOB = """\
[input]
url = "input.zarr"
exog = "drivers.csv"

[output]
url = "graphs"
"""


def ring(seed, *, delays=False, pushes=0.0, steps=STEPS):
    """Draw series in which each node drives the next. Birch and oak share some of their shocks."""
    rng, count = np.random.default_rng(seed), len(NODES)
    same = np.eye(count)
    first = 0.1 * same + np.roll(same, 1, axis=0) * [0.5, -0.45, 0.4, 0.5, -0.4, 0.45, 0.5, 0.4]
    source, target = map(NODES.index, DELAYED)
    values = rng.standard_normal((BURN_IN + steps, count))
    values[:, NODES.index("oak")] += 0.5 * values[:, NODES.index("birch")]
    values[BURN_IN:] += pushes
    for step in range(OWN_LAG, len(values)):
        values[step] += first @ values[step - 1]
        if delays:
            values[step] -= 0.3 * values[step - OWN_LAG]
            values[step, target] += 0.45 * values[step - DELAY, source]
    values = values[BURN_IN:] * np.linspace(0.8, 1.5, count)
    return xr.DataArray(values, {"time": DAYS[:steps], "node": NODES}, ("time", "node"))


def weather(steps):
    """Return two drivers, and what they add: rain to elm at once, and wind to pine a step later."""
    values = np.random.default_rng(10).standard_normal((len(DAYS), 2)).round(2)
    pushes = np.zeros((steps, len(NODES)))
    pushes[:, NODES.index("elm")] = 0.8 * values[:steps, 0]
    pushes[1:, NODES.index("pine")] = -0.6 * values[: steps - 1, 1]
    return pd.DataFrame(values, DAYS, ["rain", "wind"])[: steps + AHEAD], pushes


def result_recipes():
    """Return the input, the drivers and the options of each stored result."""
    drivers, pushes = weather(STEPS)
    hidden = np.convolve(np.random.default_rng(11).standard_normal(STEPS), 0.8 ** np.arange(30))
    common = np.outer(hidden[:STEPS], np.linspace(0.5, 0.9, len(NODES)))
    wandering = ring(3)
    wandering[:, :6] = wandering[:, :6].cumsum("time")
    wandering += 4 * np.sin(2 * np.pi * np.arange(STEPS)[:, None] / 12 + np.arange(len(NODES)))
    spiky = stored_series()
    for node in (0, 3, 6):
        spiky[15 + 3 * node :: 60, node] += 25.0
    axes = {"time": DAYS[:STEPS], "lat": [50.0, 51.0], "lon": [0.0, 1.0, 2.0, 3.0]}
    grid = xr.DataArray(ring(4, delays=True).values.reshape(-1, 2, 4), axes, list(axes))
    graph_form = {"lags": 2, "own_lags": 0, "max_delay": 0, "factors": 0}
    return {
        "delays": (ring(0, delays=True), None, {}),
        "factors": (ring(1, pushes=common), None, {"factors": 1}),
        "drivers": (ring(2, pushes=pushes), drivers, {}),
        "differences": (wandering, None, {}),
        "despiked": (spiky, None, graph_form),
        "netcdf": (grid, None, {}),
    }


def rounded(data):
    """Few binary digits make a small file."""
    return ((data * 256).round() / 256 + 20).rename("level")


def write_answers(result):
    with patch.object(earlier, "answers", answers):
        earlier.write_answers(cgp.load(result), given_in(Path()))
    command = [sys.executable, "-m", "dask_cgp", "edges", Path(result).resolve()]
    root = Path(cgp.__file__).parents[1]  # So that the command is of this package too.
    printed = subprocess.run(command, cwd=root, check=True, capture_output=True)
    Path("edges.csv").write_bytes(printed.stdout)


def write_results():
    for name, (data, drivers, options) in result_recipes().items():
        with earlier.zipped(SAMPLES / name):
            rounded(data).to_zarr("input.zarr", zarr_format=2)
            if drivers is not None:
                drivers.to_csv("drivers.csv", lineterminator="\n")
            given = given_in(Path())
            cgp.save(cgp.fit(given.data, **given.beside, **options), RESULTS[name])
            write_answers(RESULTS[name])


def write_job():
    drivers, pushes = weather(len(DAYS))
    data = rounded(ring(5, delays=True, pushes=pushes, steps=len(DAYS)))
    with earlier.zipped(SAMPLES / "job"):
        data[:STEPS].chunk(time=120).to_zarr("input.zarr", zarr_format=2)
        data[STEPS:].to_zarr("later.zarr", zarr_format=2)
        drivers.to_csv("drivers.csv", lineterminator="\n")
        Path("job.toml").write_text(JOB)
        cgp.run("job.toml")
        write_answers("graphs")


def write_interface():
    with patch.object(earlier, "SAMPLES", SAMPLES):
        earlier.write_interface()
    file = SAMPLES / "interface.json"
    file.write_text(json.dumps(json.loads(file.read_text()), separators=(",", ":")) + "\n")


def is_the_release():
    """Git must know the package's files, find none changed since the release, and none added."""

    def is_silent(*words):
        done = subprocess.run(["git", *words], cwd=Path(cgp.__file__).parent, capture_output=True)
        return done.returncode == 0 and not done.stdout

    return (
        is_silent("cat-file", "-e", f"{RELEASE}:./__init__.py")
        and is_silent("diff", "--name-only", RELEASE, "--", ".")
        and is_silent("ls-files", "--others", "--exclude-standard")
    )


def main():
    if not is_the_release():
        raise SystemExit(f"This dask_cgp is not that of {RELEASE}, so it may not write samples.")
    warnings.simplefilter("ignore", cgp.FitWarning)
    write_results()
    write_job()
    write_interface()


if __name__ == "__main__":
    main()
