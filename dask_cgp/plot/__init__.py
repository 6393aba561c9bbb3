"""Pictures of a model, on matplotlib axes. Needs the `plot` extra."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("Pictures need matplotlib: pip install 'dask-cgp[plot]'.") from error

from dask_cgp.plot.curves import fan, path, validation_curve
from dask_cgp.plot.dynamics import backtest, coherence, driver_effects, responses, windows
from dask_cgp.plot.effects import decomposition, mediation, paths
from dask_cgp.plot.maps import flow_map
from dask_cgp.plot.monitoring import anomalies, filled, root_causes
from dask_cgp.plot.networks import heat_map, network
from dask_cgp.plot.rankings import differences, same_step, spillovers
from dask_cgp.plot.shapes import link_shape

__all__ = [
    "anomalies",
    "backtest",
    "coherence",
    "decomposition",
    "differences",
    "driver_effects",
    "fan",
    "filled",
    "flow_map",
    "heat_map",
    "link_shape",
    "mediation",
    "network",
    "path",
    "paths",
    "responses",
    "root_causes",
    "same_step",
    "spillovers",
    "validation_curve",
    "windows",
]
