"""Fit moving windows, reading the data once and choosing once."""

from typing import Any, Unpack

import xarray as xr

from dask_cgp.choosing.like import defaults_from_like, reading_for
from dask_cgp.choosing.regions import in_regions
from dask_cgp.domains import check_whole
from dask_cgp.errors import InputError, WarningTally
from dask_cgp.fitting import fit_panel
from dask_cgp.inference.edge_tests import Survey
from dask_cgp.io.sources import Data, open_arrays
from dask_cgp.keywords import FitKeywords
from dask_cgp.options import FitOptions
from dask_cgp.prepare.panel import Panel
from dask_cgp.progress import part, showing_progress
from dask_cgp.stored import StoredModel

MOST_UNSURVEYED = 0.2  # of a window's steps


@defaults_from_like
def fit_windows(
    data: Data,
    *,
    size: int,
    step: int | None = None,
    like: xr.Dataset | None = None,
    progress: bool | None = None,
    **options: Unpack[FitKeywords],
) -> list[xr.Dataset]:
    """Fit a model to each of a series of moving windows.

    The first window makes every choice, as `fit` would: lags, terms, seasons and penalties. The
    others keep them, so that what changes between models is the graph and not the method. Each
    has its own weights and tests. The placebo check, and the search for edges beyond those that the
    lasso finds, are repeated whenever a fifth of a window's steps are new. Any `regions` are found
    once, on the whole record.

    Parameters
    ----------
    data : path, URL, Dataset, DataArray, DataFrame or array
        One run, as `fit` takes it. It is read once, and held a window at a time.
    size : int
        The steps in a window.
    step : int, optional
        How far each window starts after the last. By default `size`, so that none overlap. Steps
        after the last whole window are not used.
    like : xarray.Dataset, optional
        A model whose choices all windows keep, such as one of the whole record. Its penalty
        follows their length and noise.
    progress : bool, optional
        Show progress on long work. By default, on a terminal or in a notebook.
    **options
        The options of `fit`, except `checkpoint`.

    Returns
    -------
    list of xarray.Dataset
        Models as from `fit`, in time order. `attrs["window"]` has each one's `first` step and its
        `start` and `end` times.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, _ = cgp.simulate("kr", nodes=10, steps=600, lags=1)
    >>> models = cgp.fit_windows(data, size=300, step=150, lags=1, factors=0)
    >>> [model.attrs["window"]["end"] for model in models]
    [299, 449, 599]
    """
    settings = FitOptions.named(**options)
    if like is None:
        settings.warn_of_idle()
    arrays = open_arrays(data, reading_for(like, settings))
    panel = in_regions(Panel.of(arrays, settings), settings, like)
    if panel.run_count > 1:
        raise InputError("Windows move along one run. Pass only one, or fit each run by itself.")
    check_whole("size", size, 2, panel.series.steps, "the steps in the data")
    check_whole("step", stride := size if step is None else step, 1)
    count, tally = (panel.series.steps - size) // stride + 1, WarningTally()
    model = like if like is not None and StoredModel(like).records_its_choices else None
    models: list[xr.Dataset] = []
    survey, surveyed_at = Survey(), 0
    with showing_progress(progress):
        for place, (first, values) in enumerate(panel.series.windows(size, stride)):
            if first - surveyed_at > MOST_UNSURVEYED * size:
                survey, surveyed_at = Survey(), first
            start = models[-1] if models else None
            with tally.collecting(), part(place / count, (place + 1) / count, solves=20):
                window = panel.window(first, values)
                try:
                    found = fit_panel(window, settings, model, start=start, survey=survey)
                except InputError as error:
                    raise InputError(f"In the window from step {first:,}: {error}") from None
            model = found if model is None else model
            models.append(found.assign_attrs(window=_about(window, first)))
    tally.report("window")
    return models


def _about(window: Panel, first: int) -> dict[str, Any]:
    (own,) = window.parts
    if own.time.kind == "none":
        return {"first": first, "start": first, "end": first + own.steps - 1}
    start, end = own.original.get_index(own.roles.time)[[0, -1]].tolist()
    plain = isinstance(start, int | float)
    return {
        "first": first,
        "start": start if plain else str(start),
        "end": end if plain else str(end),
    }
