"""The sets of options, and the facts of the samples, that are new since c1a6567."""

from pathlib import Path

from ..c1a6567.cases import EVERY_READING, FLAGGED_READINGS
from ..cases import NODES

SAMPLES = Path(__file__).parent / "samples"
# Each stored result, and the name that it was saved under.
RESULTS = {
    "counters": "result.zarr",
    "jumps": "result.zarr",
    "calendar": "result.zarr",
    "runs": "result.zarr",
    "driven_runs": "result.zarr",
    "transforms": "result.zarr",
    "mixed": "result.zarr",
    "regions": "result.nc",
    "gaps": "result.zarr",
    "doubts": "result.zarr",
    "where": "result.zarr",
    "ties": "result.zarr",
    "stabilised": "result.zarr",
}
# The release wrote these as format 2, since they have none of the treatments that it added.
FORMAT_2 = ["gaps", "doubts", "where", "ties", "stabilised"]
FORMAT_3 = [name for name in RESULTS if name not in FORMAT_2]
# The series of these were drawn from the ring of `PLANTED`.
RINGS = [name for name in RESULTS if name not in ("doubts", "ties", "stabilised")]
UNSEEN = 40  # The last steps of each input, which its model was not fitted on.
AHEAD = 12  # The steps of a stored forecast.
DAY = 6  # The steps in a day, where there is a calendar.
# The rule of the sample "where". It goes round the end of the year, and holds at the data's end.
RULE, MONTHS = "month=11..6", [11, 12, 1, 2, 3, 4, 5, 6]
# Every code of FRED-MD, by number or by name. The last node is left to the fit.
TRANSFORMS = dict(zip(NODES, [None, "difference", 3, "log", "log_return", 6, 7], strict=False))

DETAILS = "lag strength std_error lower upper estimate stand_ins doubt".split()
CHOICE_COLUMNS = ["choice", "value", "tried", "evidence", "option"]
NONLINEAR_COLUMNS = ["source", "target", "z", "q_value", "kind"]
CHANGE_COLUMNS = ["source", "target", "change", "weight_before", "weight_after"]
BACKTEST_FIGURES = ["error", "own_past_error", "coverage"]

# Between them, these use every new option that shapes a model. The regions are a coordinate.
NEW_OPTIONS = {"lags": 1, "lambda1": 0.15, "run_levels": True, "stable": True, "regions": "wood"}

# `conftest.py` writes this Icechunk repository. Its main branch holds other series.
REVISIONS = {"repository": {"revision": "v1"}}
ALL_READINGS = EVERY_READING | REVISIONS
ALL_FLAGGED = FLAGGED_READINGS | REVISIONS
