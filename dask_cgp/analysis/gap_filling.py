"""Fill the gaps in some series, with intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack, overload

import numpy as np
import xarray as xr
from scipy import special

from dask_cgp.analysis.inspection import Inspection
from dask_cgp.domains import check_number
from dask_cgp.errors import listing, warn
from dask_cgp.inference.gap_trials import Blend
from dask_cgp.inference.smoothing import Smoother
from dask_cgp.io.sources import Data, Run, as_runs
from dask_cgp.keywords import ReadKeywords
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.conditioning import LEAST_PRECISION
from dask_cgp.numerics.transforms import Transform
from dask_cgp.stored import StoredModel
from dask_cgp.treatments.treatment import Steps

# Memory: a task fills about so many values, but no fewer steps than this. It sees so many more
# steps on either side.
TASK_VALUES, FEWEST_TASK_STEPS, SEEN_BEYOND = 2**21, 1024, 256
BANDS = ("mean", "lower", "upper")


@overload
def fill_gaps(
    model: xr.Dataset, data: Run, *, level: float = 0.95, **reading: Unpack[ReadKeywords]
) -> xr.Dataset: ...
@overload
def fill_gaps(
    model: xr.Dataset, data: Sequence[Run], *, level: float = 0.95, **reading: Unpack[ReadKeywords]
) -> list[xr.Dataset]: ...
def fill_gaps(
    model: xr.Dataset, data: Data, *, level: float = 0.95, **reading: Unpack[ReadKeywords]
) -> xr.Dataset | list[xr.Dataset]:
    """Fill the missing values of `data`, from both sides of each gap and from the other series.

    A fill is the model's mean given all that was seen, as from a Kalman smoother. Gaps like the
    data's are also laid over values that are known. If a regression on the other series' levels
    does better there, the fills lean towards it; and the intervals are widened or narrowed to hold.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    data : path, URL, Dataset, DataArray, DataFrame, array or list
        Series as `fit` takes them. Nodes are matched to the model's by label. A time that has no
        row gets none: add it with missing values.
    level : float, default 0.95
        The interval's coverage, from 0.01 to 0.9999.
    **reading
        `variable`, `time`, `trial`, `exog` and the reading options of `fit`.

    Returns
    -------
    xarray.Dataset or list of them
        `mean`, `lower` and `upper`, in the data's units and dimensions; and `attrs["level"]`. All
        three are the value itself where that was seen. After a logarithm, `mean` is the median.
        The gaps of nodes that the model does not use stay, with a warning. It is lazy if the data
        are, and a list for a list of runs.

    Examples
    --------
    >>> import numpy, dask_cgp as cgp
    >>> series = numpy.random.default_rng(0).normal(size=(500, 2))
    >>> series[1:, 1] = series[:-1, 0] + 0.01 * series[1:, 1]
    >>> model, truth = cgp.fit(series, lags=1), series[100:104, 0].copy()
    >>> series[100:104, 0] = numpy.nan
    >>> numpy.allclose(cgp.fill_gaps(model, series)["mean"][100:104, 0], truth, atol=0.05)
    True
    """
    check_number("level", level, 0.01, 0.9999)
    inspection = Inspection.of(model, data, {**reading, "where": None})
    panel, series, predictor = inspection.panel, inspection.series, inspection.judge.predictor
    smoother = Smoother.of(inspection.judge, inspection.habits.whitening)
    count = max(series.steps // max(TASK_VALUES // series.nodes, FEWEST_TASK_STEPS), 1)
    bounds = np.linspace(0, series.steps, count + 1).astype(int)
    beyond = SEEN_BEYOND + smoother.process.reach
    windows = np.array([bounds[:-1] - beyond, bounds[:-1], bounds[1:] + beyond]).T.clip(
        0, series.steps
    )
    task = _Task(smoother, level, StoredModel(model).is_fitted, panel.series.nodes)
    found = series.by_window("Filling gaps", _fills, task, windows)
    steps, columns, *bands = np.hstack(
        [own[:, own[0] < stop] for own, stop in zip(found, bounds[1:], strict=True)]
    )
    places = steps.astype(int), columns.astype(int)
    if names := panel.names(np.unique(places[1][np.isnan(bands[0])])):
        warn(
            f"Gaps remain in {listing(names)}. The model does not use such a node; or it has only "
            "its changes, and no value nearby to start from."
        )
    marks, whole = Transform(sentinels=predictor.transform.sentinels), np.array([[0, series.steps]])
    tables = (
        panel.series.mapped(_with_fills, (marks, *places, own), whole, (0, 0)) for own in bands
    )
    results = [
        xr.Dataset(dict(zip(BANDS, arrays, strict=True)), attrs={"level": level})
        for arrays in zip(*map(panel.restore, tables), strict=True)
    ]
    return results[0] if as_runs(data)[0] is data else results


@dataclass(frozen=True)
class _Task:
    smoother: Smoother
    level: float
    is_tried: bool  # A simulated model is exact.
    columns: int  # of the data, without their outside drivers


def _fills(
    task: _Task, values: np.ndarray, first: int, skip: int, positions: Ints, runs: Ints
) -> Floats:
    """Return the step, the column and the `BANDS` of each missing value after the first `skip`."""
    predictor, steps = task.smoother.predictor, Steps.within(runs, positions)
    marks = Transform(sentinels=predictor.transform.sentinels)
    step, column = np.nonzero(np.isnan(marks.levels(values[skip:, : task.columns])))
    bands, step = np.full((len(BANDS), len(step)), np.nan), step + skip
    if np.isin(column, predictor.columns[predictor.used]).any():
        levels = predictor.pipeline.repaired(predictor.readings(values), steps, causally=True)
        levels = predictor.pipeline.revised(levels, steps, causally=False)
        inputs = predictor.drivers_in(values)
        smooth = partial(task.smoother.filled, inputs=inputs, positions=positions, runs=runs)
        blend = (
            Blend.tried(levels, steps.depths, smooth, task.level)
            if task.is_tried
            else Blend.of_the_model()
        )
        means, variances = blend.applied(smooth(levels), np.isnan(levels), steps.depths)
        has_no_level = variances * np.sqrt(LEAST_PRECISION) > task.smoother.sizes**2
        means[has_no_level | ~predictor.used] = np.nan
        reach = special.ndtri((1 + task.level) / 2) * np.sqrt(variances)
        for band, table in zip(bands, (means, means - reach, means + reach), strict=True):
            band[:] = predictor.as_columns(predictor.transform.raw(table), task.columns)[
                step, column
            ]
    return np.vstack([first + step, column, bands])


def _with_fills(window: np.ndarray, first: int, given: tuple[Transform, Ints, Ints, Floats]) -> Any:
    marks, steps, columns, fills = given
    values, own = marks.levels(window), slice(*np.searchsorted(steps, [first, first + len(window)]))
    values[steps[own] - first, columns[own]] = fills[own]
    return values
