"""`missing="fill"`: straight lines across holes too long for a block to see both ends of."""

from dataclasses import replace

import numpy as np

from dask_cgp.engine.series import Series
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Ints
from dask_cgp.numerics.holes import bridge


def bridged(series: Series, pieces: Ints) -> Series:
    """Fill the (node, start, stop) `pieces`. A hole at the end of a run takes the nearest value."""
    gaps = _whole_gaps(pieces, series.runs)
    runs = spans.enclosing(series.runs, gaps[:, 1])
    steps = np.column_stack([gaps[:, 1] - 1, gaps[:, 2]])
    inside = (runs[:, :1] <= steps) & (steps < runs[:, 1:])
    places = np.where(inside, steps, steps[:, ::-1]).clip(runs[:, :1], runs[:, 1:] - 1).ravel()
    order, ends = np.argsort(places), np.empty(len(places))
    ends[order] = series.at(places[order], gaps[:, 0].repeat(2)[order])
    values = series.mapped(bridge, series.runs, gaps=gaps, ends=ends.reshape(-1, 2))
    return replace(series, values=values)


def _whole_gaps(pieces: Ints, runs: Ints) -> Ints:
    """Join what blocks have cut, and cut what spans runs."""
    own = np.array([(node, *span) for node, *ends in pieces for span in spans.clip(runs, *ends)])
    node, start, stop = own[np.lexsort((own[:, 1], own[:, 0]))].T
    apart = (node[1:] != node[:-1]) | (start[1:] != stop[:-1]) | np.isin(start[1:], runs[:, 0])
    opens, closes = np.append(True, apart), np.append(apart, True)
    return np.column_stack([node[opens], start[opens], stop[closes]])
