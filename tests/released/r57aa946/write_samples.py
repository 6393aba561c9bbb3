"""Write `samples/`. To be run only at commit 57aa946, whose behaviour the samples record.

With this folder copied into a checkout of that commit:
`python -m tests.released.r57aa946.write_samples`.
"""

import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import dask_cgp as cgp

from ..c1a6567 import write_samples as earlier
from ..c1a6567.helpers import Given
from ..c1a6567.write_samples import DAYS, ring, rounded
from ..cases import NODES
from ..write_samples import zipped
from .cases import AHEAD, DAY, MONTHS, RESULTS, SAMPLES, TRANSFORMS, UNSEEN
from .helpers import answers, given_in, predictions, tracked_forecast

RELEASE = "57aa946"
STEPS, RUNS, RUN_STEPS = len(DAYS), 6, 120
JOB = """\
[input]
url = "input.zarr"

[output]
url = "graphs"
"""


def drawn(seed):
    return ring(seed, steps=STEPS)


def counted(data, resets):
    """Make running totals of some nodes, each with the steps at which it starts again."""
    for node, steps in resets.items():
        total = (data.sel(node=node).values + 10).cumsum()
        for step in steps:
            total[step:] -= total[step]
        data.loc[:, node] = total
    return data


def jumping(data, jumps):
    for node, step, size in jumps:
        data[step:, NODES.index(node)] += size
    return data


def in_office(data, holidays=()):
    """Put the series on a clock, and raise them in the office hours of working days."""
    times = pd.date_range("2021-01-06 08:00", periods=STEPS, freq=f"{24 // DAY}h", name="time")
    is_open = (
        times.hour.isin([8, 12, 16]) & (times.day_of_week < 5) & ~times.day_of_year.isin(holidays)
    )
    return data.assign_coords(time=times) + np.outer(is_open, np.linspace(4, 6, len(NODES)))


def subjects():
    """Return runs with their own levels and weights, and a driver of elm."""
    rng = np.random.default_rng(30)
    rain = rng.standard_normal(RUN_STEPS + AHEAD).round(2)
    pushes = np.outer(rain[:RUN_STEPS], 0.8 * (np.array(NODES) == "elm"))
    runs = [ring(31 + run, pushes=pushes, steps=RUN_STEPS) for run in range(RUNS)]
    for run, values in enumerate(runs):
        values[1:, 1] += (run % 2 - 0.3) * 0.8 * values[:-1, 0].values
        values += rng.normal(0, 3, len(NODES))
    return xr.concat(runs, "trial"), pd.DataFrame({"rain": rain}, DAYS[: len(rain)])


def untransformed():
    """Return the series that `TRANSFORMS` turn into a ring. The last is a random walk."""
    data = drawn(5)
    x = data.values.T.copy()
    data[:] = np.transpose(
        [
            x[0],
            x[1].cumsum(),
            x[2].cumsum().cumsum(),
            np.exp(5 + x[3] / 10),
            np.exp(5 + x[4].cumsum() / 50),
            np.exp(9 + x[5].cumsum().cumsum() / 5000),
            9000 * np.cumprod(1 + x[6].cumsum() / 5000),
            x[7].cumsum(),
        ]
    )
    return data


def mixed():
    """Return series that need many treatments at once, so that the order of those shows."""
    data = jumping(in_office(drawn(6), [41]), [("cedar", 150, 9), ("elm", 300, -9)])
    data = counted(data, {"ash": [90, 200], "birch": [140]})
    data[:, 6] = (data[:, 6] - data[:, 6].mean()).cumsum()
    for node in (2, 5, 6):
        data[15 + 3 * node :: 61, node] += 60.0
    data[:, 7] = np.exp(6 + data[:, 7] / 10) - 20
    return data


def field():
    """Return a grid in which each node of a ring has four cells. One cell is always missing."""
    cells = jumping(drawn(7), [("ash", 200, 7), ("fir", 330, -7)]).values.reshape(-1, 2, 4)
    cells = cells.repeat(2, axis=1).repeat(2, axis=2)
    cells = cells + 0.3 * np.random.default_rng(70).standard_normal(cells.shape)
    cells[:, 0, 0] = np.nan
    axes = {"time": DAYS, "lat": [20.0, 35.0, 50.0, 65.0], "lon": np.arange(8.0)}
    data = xr.DataArray(cells, axes, list(axes))
    numbers = np.arange(len(NODES)).reshape(2, 4).repeat(2, axis=0).repeat(2, axis=1)
    names = {"flag_values": list(range(len(NODES))), "flag_meanings": " ".join(NODES)}
    return data, data[0].drop_vars("time").copy(data=numbers).assign_attrs(names)


def gappy():
    data = drawn(8)
    data[:, 4] = data[:, 4].cumsum()
    data[:120, 1] = data[150:200, 3] = data[230:240, 4] = data[60:62, 6] = np.nan
    return data


def doubtful():
    """Birch is nearly ash, which drives cedar. Elm and fir have a hidden driver. Hazel drives oak
    in the first half only, and pine throughout.
    """
    rng = np.random.default_rng(9)
    x = rng.standard_normal((STEPS, len(NODES)))
    x[:, 1] = x[:, 0] + 0.08 * x[:, 1]
    x[1:, 2] += 0.5 * x[:-1, 0]
    x[:, 3:5] += lfilter([1], [1, -0.7], rng.standard_normal(STEPS))[:, None]
    x[1 : STEPS // 2, 6] += 0.9 * x[: STEPS // 2 - 1, 5]
    x[1:, 7] += 0.5 * x[:-1, 5]
    return drawn(9).copy(data=x)


def seasonal():
    """Return a ring that holds only in `MONTHS`."""
    return drawn(10).where(lambda data: data["time.month"].isin(MONTHS), drawn(11).values[::-1])


def tied():
    """Return pairs of walks. The second of each is drawn back towards the first."""
    x = np.random.default_rng(12).standard_normal((STEPS, len(NODES)))
    for step in range(1, STEPS):
        x[step] += x[step - 1]
        x[step, 1::2] += 0.1 * (x[step - 1, ::2] - x[step - 1, 1::2])
    return drawn(12).copy(data=x)


def explosive():
    data = drawn(13)
    return data + 8 * 1.006 ** np.arange(STEPS)[:, None] * np.linspace(0.8, 1.5, len(NODES))


def result_recipes():
    """Return the input, the drivers and the options of each stored result."""
    (runs, rain), (grid, mask) = subjects(), field()
    resets = {"ash": [70, 190], "cedar": [130], "fir": [40, 160, 250], "oak": []}
    jumps = [("ash", 120, 7), ("elm", 200, -8), ("elm", 350, 6), ("oak", 280, 9), ("ash", 495, 8)]
    return {
        "counters": (counted(drawn(1), resets), None, {}),
        "jumps": (jumping(drawn(2), jumps), None, {}),
        "calendar": (in_office(drawn(3), [20, 53]), None, {}),
        "runs": (runs, None, {}),
        "driven_runs": (runs[:4], rain, {}),
        "transforms": (untransformed(), None, {"transform": TRANSFORMS}),
        "mixed": (mixed(), None, {"transform": {"pine": "log"}}),
        "regions": (grid, None, {"regions": mask}),
        "gaps": (gappy(), None, {}),
        "doubts": (doubtful(), None, {}),
        "where": (seasonal(), None, {}),
        "ties": (tied(), None, {}),
        "stabilised": (explosive(), None, {"transform": None, "lags": 2}),
    }


def check_no_later_value_is_used(model, given):
    """The release widens its limits for spikes by all the data. No sample may depend on that."""
    expected = predictions(model, given)
    for stop in range(30, len(expected), 23):
        early = Given(given.data.isel(time=slice(stop)), given.beside)
        np.testing.assert_allclose(predictions(model, early), expected[:stop], rtol=1e-12)
    if "spike_limit" in model:
        wider = model.assign(spike_limit=1.5 * model["spike_limit"])
        np.testing.assert_array_equal(predictions(wider, given), expected)


def write_answers(result, name):
    model, given = cgp.load(result), given_in(Path(), name)
    check_no_later_value_is_used(model, given)
    with (
        patch.object(earlier, "answers", answers),
        patch.object(earlier, "given_in", lambda _: given),
    ):
        earlier.write_answers(result)
    if name != "where":
        np.save("tracked_forecast.npy", tracked_forecast(model, given))
    # Few binary digits make a small file.
    np.save("predictions.npy", (predictions(model, given) * 2**24).round() / 2**24)


def write_results():
    for name, (data, drivers, options) in result_recipes().items():
        with zipped(SAMPLES / name):
            rounded(data).to_zarr("input.zarr", zarr_format=2)
            if drivers is not None:
                drivers.to_csv("drivers.csv", lineterminator="\n")
            data, beside = given_in(Path(), name)
            cgp.save(cgp.fit(data.isel(time=slice(-UNSEEN)), **beside, **options), RESULTS[name])
            write_answers(RESULTS[name], name)


def write_job():
    data = rounded(counted(in_office(drawn(14)), {"ash": [150], "fir": [230]}))
    with zipped(SAMPLES / "job"):
        data[:-UNSEEN].chunk(time=120).to_zarr("input.zarr", zarr_format=2)
        data[-UNSEEN:].to_zarr("later.zarr", zarr_format=2)
        Path("job.toml").write_text(JOB)
        cgp.run("job.toml")
        write_answers("graphs", "job")


def main():
    with patch.multiple(earlier, RELEASE=RELEASE, SAMPLES=SAMPLES):
        if not earlier.is_the_release():
            raise SystemExit(
                f"This dask_cgp is not that of {RELEASE}, so it may not write samples."
            )
        warnings.simplefilter("ignore", cgp.FitWarning)
        write_results()
        write_job()
        earlier.write_interface()


if __name__ == "__main__":
    main()
