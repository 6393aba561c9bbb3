from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from dask_cgp.numerics.term_columns import Columns

layouts = st.builds(Columns, st.integers(1, 4), st.integers(1, 5), *[st.integers(0, 3)] * 2)


@given(layouts)
def test_every_term_has_its_own_column_in_order(columns):
    terms = list(product(range(1, columns.lags + 1), range(columns.sources)))
    assert [columns.at(*term) for term in terms] == list(range(columns.width))
    assert list(zip(*columns.split(np.arange(columns.width)), strict=True)) == terms


@given(layouts.filter(lambda columns: columns.drivers))
def test_drivers_come_back_with_their_delays(columns):
    delay, driver = np.array(list(product(range(columns.lags + 1), range(columns.drivers)))).T
    np.testing.assert_equal(
        columns.split_drivers(columns.of_driver(delay, driver)), (delay, driver)
    )
    others = columns.at(1, [0, *range(columns.first_factor, columns.sources)])
    assert (columns.split_drivers(others)[1] == -1).all()


def test_weights_keep_their_terms_in_a_wider_layout(rng):
    narrow, wide = Columns(2, 3, factors=1), Columns(3, 3, factors=2, drivers=1)
    weights = rng.standard_normal((3, 2, 4))
    expected = np.zeros((3, 3, 7))
    expected[:, :2, [0, 1, 2, 5]] = weights
    moved = wide.moved_from(narrow, csr_array(weights.reshape(3, -1)))
    np.testing.assert_array_equal(moved.toarray().reshape(3, 3, 7), expected)
    np.testing.assert_array_equal(wide.among_nodes(moved, 2).toarray(), weights[:, 1, :3])
