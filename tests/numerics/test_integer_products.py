import numpy as np
import pytest

from dask_cgp.numerics import integer_products
from dask_cgp.numerics.integer_products import ROWS, IntegerSeries, integer_error


@pytest.mark.parametrize(("rows", "sources", "steps"), [(1, 1, 1), (7, 35, 101), (100, 64, 1000)])
def test_integer_products_keep_to_their_bound_whatever_the_tails(rng, rows, sources, steps):
    left, right = rng.standard_cauchy((rows, steps)), rng.standard_cauchy((sources, steps + 3))
    right[0, 2 : 2 + steps] = 1e9 * left[0]  # The largest sum that there can be.
    padded = IntegerSeries.of(left, ROWS, before=3, width=steps + 7)

    found = padded.times(IntegerSeries.packed(right), offset=1)

    sizes = np.outer(np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=1))
    assert (abs(found - left @ right[:, 2 : 2 + steps].T) <= integer_error(steps) * sizes).all()


def test_series_that_were_packed_for_another_processor_are_refused(rng, monkeypatch):
    series = rng.standard_normal((40, 50))
    other_lanes = 32 if integer_products.lanes() == 16 else 16
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(integer_products, "lanes", lambda: other_lanes)
        packed = IntegerSeries.packed(series)
    with pytest.raises(RuntimeError, match="another processor"):
        IntegerSeries.of(series, ROWS).times(packed, offset=0)
