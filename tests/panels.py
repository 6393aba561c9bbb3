"""One small panel, and the ways of looking at what was read of it."""

import warnings

import numpy as np
import pandas as pd

from dask_cgp.io.sources import open_arrays
from dask_cgp.options import ReadOptions
from dask_cgp.prepare.panel import Panel

NODES, STEPS = ["Ash", "Birch", "Cedar", "Dale"], 120
EDGES = {("Ash", "Birch"), ("Cedar", "Dale")}
YEARS = pd.Index(np.arange(1900, 1900 + STEPS), name="Year")


def _panel():
    values = np.random.default_rng(3).standard_normal((STEPS, 4))
    for step in range(1, STEPS):
        values[step] += (
            0.45 * values[step - 1] + 0.7 * np.r_[0, values[step - 1, 0], 0, values[step - 1, 2]]
        )
    days = pd.date_range("2021-03-01", periods=STEPS, name="date")
    return pd.DataFrame((20 + values).round(2), days, NODES)


PANEL = _panel()


def long(frame=PANEL, node="Land", value="Value"):
    return frame.melt(ignore_index=False, var_name=node, value_name=value).reset_index()


def understood(data, **options):
    """Return the panel as a fit would see it, and the warnings on the way."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        reading = ReadOptions(**options)
        panel = Panel.of(open_arrays(data, reading), reading)
    return panel, " ".join(str(warning.message) for warning in caught)


def assert_is_the_panel(panel, nodes=NODES, runs=1):
    names = panel.names(slice(None))
    assert sorted(names) == sorted(nodes)
    values = np.asarray(panel.series.values)[:, [names.index(node) for node in nodes]]
    np.testing.assert_array_equal(values, PANEL)
    assert len(panel.series.runs) == runs


VALUES, FLAT = PANEL.to_numpy(), PANEL.reset_index()


def local(start, zone="Europe/Berlin", freq="h", steps=STEPS):
    return pd.date_range(start, periods=steps, freq=freq, tz=zone, name="time").tz_localize(None)
