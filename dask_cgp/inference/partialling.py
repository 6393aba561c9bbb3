"""What a row's other terms leave of each of its edges, step by step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dask_cgp.numerics.arrays import ROUNDING, TINY, Flags, Floats, Ints
from dask_cgp.numerics.jit import ZERO, subkernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.moments.window_products import Windows, counted_spans, sum_products, taken
from dask_cgp.numerics.solvers.lasso import factorise, substitute


class Regressions(NamedTuple):
    """A few rows' regressions, in the form that `partialled` takes."""

    windows: Windows
    is_edge: Flags  # of each member


def regressions(
    series: WideDesign, targets: Ints, held: Members, edges: Members
) -> Iterator[tuple[slice, slice, Regressions]]:
    """Yield a few rows, the places of their `edges`, and their regressions on both sets."""
    members = held.with_more(edges.rows, edges.indices)
    is_edge = edges.has(members.rows, members.indices)
    for rows, entries, windows in series.windows(targets, members):
        yield (
            rows,
            slice(*edges.indptr[[rows.start, rows.stop]]),
            Regressions(windows, is_edge[entries]),
        )


@subkernel
def partialled(regressions: Regressions, row: int) -> tuple[Floats, Floats, Ints]:
    """Return what the others leave of each edge at each of a row's steps, and last the residual.

    Return also the edges' weights, and the spans of those steps. A few zeros may follow the steps.
    """
    windows = regressions.windows
    is_edge = regressions.is_edge[windows.indptr[row] : windows.indptr[row + 1]]
    size = len(is_edge)
    moments = np.empty((size + 1, size + 1))
    sum_products(windows, row, moments)
    for a in range(size):
        moments[a, a] += ROUNDING * moments[a, a] + TINY
    factor, fitted = np.empty((size, size)), np.empty(size)
    factorise(moments, np.arange(size), factor, size)
    substitute(factor, moments[size], fitted, size)
    mixes, weights, place = np.zeros((is_edge.sum() + 1, size + 1)), np.empty(is_edge.sum()), 0
    for a in range(size):
        mixes[-1, a] = -fitted[a]
        if is_edge[
            a
        ]:  # Its row of the inverse moments, over the diagonal, takes the others off it.
            mix = mixes[place]
            mix[a] = 1.0
            substitute(factor, mix, mix, size)
            scale = 1 / mix[a]
            for b in range(size):
                mix[b] *= scale
            weights[place], place = fitted[a], place + 1
    mixes[-1, size] = 1.0
    spans, steps = counted_spans(windows, row, ZERO, len(windows.live))
    return np.dot(mixes, taken(windows, row, spans, steps)), weights, spans
