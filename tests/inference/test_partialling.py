import numba
import numpy as np
import pytest
from scipy import signal

from dask_cgp.inference import partialling
from dask_cgp.numerics.arrays import ROUNDING
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.time_blocks import TimeBlock
from dask_cgp.numerics.moments.wide_design import WideDesign


@pytest.mark.slow
@pytest.mark.parametrize("band", [1.0, 0.15])
def test_what_is_left_of_an_edge_is_what_least_squares_leaves(rng, band):
    """Filtered series make a row's own lags nearly collinear, which an inverse would not bear."""
    values, lags = rng.standard_normal((2, 1200)), 30
    if band < 1:
        values = signal.sosfilt(signal.butter(4, band, output="sos"), values)
    block = TimeBlock(values, np.arange(lags, 1200))
    design = WideDesign.on_the_past(values, values, [block], np.ones((lags, 2)))
    held, edge = (Members.at(np.array(0), own, 1) for own in (2 * np.arange(lags), np.array([1])))
    ((_, _, rows),) = partialling.regressions(design, np.array([0]), held, edge)
    subkernel = partialling.partialled.for_numba()

    left, weights, _ = numba.njit(lambda rows: subkernel(rows, np.int64(0)))(rows)

    values = design.columns(0, np.append(held.indices, 1)).T
    # Further rows stand for the ridge that guards against rounding.
    ridge = np.diag(np.sqrt(ROUNDING) * np.linalg.norm(values, axis=0))[:-1]
    *past, source, target = np.vstack([values, ridge]).T
    terms = np.column_stack([*past, source])
    fitted = np.linalg.lstsq(terms, target)[0]
    alone = source - terms[:, :-1] @ np.linalg.lstsq(terms[:, :-1], source)[0]
    for found, expected in zip(left, (alone, target - terms @ fitted), strict=True):
        error = found[: len(values)] - expected[: len(values)]
        assert np.linalg.norm(error) < 0.03 * np.linalg.norm(expected)
    assert weights[0] == pytest.approx(fitted[-1], rel=0.1)
