"""What a job publishes beside its result: a check for incidents, a forecast and a report."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.analysis.forecasting import forecast
from dask_cgp.analysis.incidents import anomalies
from dask_cgp.errors import InputError, warn
from dask_cgp.io.csv_output import long_table, write_csv
from dask_cgp.options import FitOptions
from dask_cgp.prepare.dimensions import find_roles
from dask_cgp.prepare.time_axis import TimeAxis, step_labels
from dask_cgp.reporting import report
from dask_cgp.scheduled.job_file import JobFile
from dask_cgp.scheduled.windows import cut_steps, window_steps

PRODUCTS = "anomalies", "forecast", "report"  # the job file's sections
FILES = {"forecast": "forecast.csv", "report": "report.html"}
# The reading options that still apply to series that are open, and to the files beside them.
READING = (
    "time",
    "trial",
    "exog",
    "na_values",
    "decimal",
    "encoding",
    "date_order",
    "storage_options",
)
# The summary names so many of an incident's nodes.
NAMED_NODES = 100


@dataclass
class Products:
    facts: dict[str, Any] = field(default_factory=dict)  # for the summary
    files: dict[str, bytes] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        job: JobFile,
        array: xr.DataArray,
        options: FitOptions,
        model: xr.Dataset,
        earlier: tuple[xr.Dataset, float] | None,
    ) -> Self:
        """Make what the job asks for. `earlier` is the last model, and when its data ended."""
        made, time = cls(), find_roles(array, options.time, options.trial).time
        array = array.copy(deep=False)  # Each question reads the drivers and the steps for itself.
        array.encoding = {k: own for k, own in array.encoding.items() if k not in ("exog", "where")}
        first, stop = window_steps(array, time, job.window)
        window, so_far = cut_steps(array, time, first, stop), cut_steps(array, time, 0, stop)
        reading = {name: getattr(options, name) for name in READING}
        picking = reading | {"where": options.where}
        if job.anomalies:
            with made._unless_refused("incidents", "The new steps could not be checked"):
                made.facts |= _incidents(so_far, options, picking, earlier, job.anomalies.rate)
        if job.forecast:
            with made._unless_refused("forecast", "No forecast could be made"):
                bands = forecast(model, window, **job.forecast.model_dump(), **reading)
                write_csv(long_table(bands), text := io.StringIO())
                made.files[FILES["forecast"]] = text.getvalue().encode(errors="replace")
        if job.report:
            with made._unless_refused("report", "No report could be made"):
                page = report(model, data=window, **picking) if job.report.data else report(model)
                made.files[FILES["report"]] = page.html.encode()
        return made

    @contextmanager
    def _unless_refused(self, name: str, failure: str) -> Iterator[None]:
        """A product that the data do not allow must not keep a good result from being published."""
        try:
            yield
        except InputError as error:
            self.facts[name] = None
            warn(f"{failure}: {error}")


def _incidents(
    array: xr.DataArray,
    options: FitOptions,
    reading: dict[str, Any],
    earlier: tuple[xr.Dataset, float] | None,
    rate: float,
) -> dict[str, Any]:
    """Judge the steps that have come since the last run, by that run's model."""
    if earlier is None:
        raise InputError("There is no earlier model to judge them by. The next run will have one.")
    time, (model, data_end) = find_roles(array, options.time, options.trial).time, earlier
    axis = TimeAxis.of(array, time)
    if not (new := np.flatnonzero(axis.instants > data_end)).size:
        return {"incidents": [], "steps_checked": 0}
    start = step_labels(array, time, axis)[new[0]]
    table = anomalies(model, array, start=start, rate=rate, **reading)
    table = table.assign(
        node_count=table["nodes"].map(len), nodes=[own[:NAMED_NODES] for own in table["nodes"]]
    )
    return {"incidents": as_json(table), "steps_checked": len(new)}


def as_json(table: pd.DataFrame) -> Any:
    """Return a table's rows in JSON's types. Times are in ISO 8601."""

    def as_text(value: Any) -> str:
        return value.isoformat() if hasattr(value, "isoformat") else str(value)

    return json.loads(json.dumps(table.to_dict("records"), default=as_text))
