"""A name for a job that changes whenever its data or its options do."""

import dask.array as da

from dask_cgp._version import __version__
from dask_cgp.engine.codec import digest
from dask_cgp.engine.execution import gather, task
from dask_cgp.options import FitOptions
from dask_cgp.prepare.panel import Panel


def job_identity(panel: Panel, options: FitOptions, versions: list[dict[str, str]] | None) -> str:
    """Files are known by their `versions`. Any other data have to be read."""
    values = panel.series.values
    if versions is not None:
        content: object = versions
    elif isinstance(values, da.Array):
        chunks = values.to_delayed().ravel()
        content = gather("Identifying the series", [task(digest, chunk) for chunk in chunks])
    else:
        content = digest(values)
    return digest(__version__, options.as_record(), values.shape, panel.series.runs, content)
