"""The sets of options, and the facts of the samples, that are new since 8bf5a8e."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..cases import LOCAL_READINGS, OPTIONS, PLANTED, READINGS, STEPS

SAMPLES = Path(__file__).parent / "samples"
# Each stored result, and the name that it was saved under.
RESULTS = {
    "delays": "result.zarr",
    "factors": "result.zarr",
    "drivers": "result.zarr",
    "differences": "result.zarr",
    "despiked": "result.zarr",
    "netcdf": "result.nc",
}
# Some samples have this edge beside the ring, and in them each node also follows its own past.
DELAYED, DELAY, OWN_LAG = ("ash", "fir"), 4, 6
WITH_DELAYS = {"delays", "netcdf", "job"}
AHEAD = 5  # The steps of a stored forecast, for which the drivers are stored too.
# Of the edges of the stored model "delays", this rate keeps some and drops others.
FDR = 1e-25

DETAILS = ["lag", "strength", "std_error", "lower", "upper"]
LINK_COLUMNS = ["source", "target", "partial_correlation", "q_value", "direction_z"]
EFFECT_COLUMNS = ["driver", "target", "lag", "weight", "std_error", "q_value"]
COMPARISON_COLUMNS = "source target weight_a weight_b difference z q_value lag".split()


def planted(name):
    return [*PLANTED, DELAYED] if name in WITH_DELAYS else PLANTED


def rain():
    """Return a driver for the days of `stored_series`, and for a week more."""
    days = pd.date_range("2021-01-01", periods=STEPS + 7, name="time")
    return pd.DataFrame({"rain": np.sin(np.arange(len(days)) ** 2).round(3)}, days)


FREE_TERMS = {
    "lags": 2,
    "lambda1": 0.15,
    "own_lags": [OWN_LAG, 9],
    "max_delay": DELAY,
    "factors": 1,
    "despike": True,
}
EVERY_OPTIONS = OPTIONS | {"free": FREE_TERMS}

# Between them, these use every new option that says how to read. `conftest.py` serves the inputs.
NEW_READINGS = {
    "s3://public/across.csv": {
        "time_in": "columns",
        "select": {"time": "2021-01-11..2021-08-18"},
        "anonymous": True,
        "requester_pays": False,
    },
    "s3://paid/wet.csv": {
        "exog": "rain.csv",
        "where": "month=1..3,5..8",
        "anonymous": False,
        "requester_pays": True,
    },
}
EVERY_READING = READINGS | NEW_READINGS
# A command takes no `storage_options`.
FLAGGED_READINGS = {source: READINGS[source] for source in LOCAL_READINGS} | NEW_READINGS
