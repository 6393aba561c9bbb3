import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from dask_cgp.numerics.sparse_rows import (
    among_empty_rows,
    entries_at,
    one_above_another,
    places_of,
    side_by_side,
    with_rows,
)


@st.composite
def matrices(draw):
    """A dense matrix, the same with each row's entries stored in any order, and a generator."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    shape, share = (draw(st.integers(1, 6)), draw(st.integers(1, 9))), draw(st.floats(0, 1))
    dense = rng.standard_normal(shape) * (rng.random(shape) < share)
    matrix = csr_array(dense)
    order = np.lexsort([rng.random(matrix.nnz), np.nonzero(dense)[0]])
    return dense, csr_array((matrix.data[order], matrix.indices[order], matrix.indptr), shape), rng


@given(matrices())
def test_entries_are_found_where_a_dense_matrix_has_them(case):
    dense, matrix, rng = case
    np.testing.assert_array_equal(dense[places_of(matrix)], matrix.data)
    rows, columns = (rng.integers(size, size=20) for size in dense.shape)
    np.testing.assert_array_equal(entries_at(matrix, rows, columns), dense[rows, columns])
    assert entries_at(matrix, rows[:0], columns[:0]).shape == (0,)


def test_places_do_not_overflow_in_a_wide_matrix():
    rows, columns = np.array([[0, 2**16], [5, 5]], np.int32)
    matrix = csr_array(([1.0, 2.0], (rows, columns)), shape=(2**16 + 1, 2**16))
    assert entries_at(matrix, rows, columns).tolist() == [1, 2]


@given(matrices(), st.integers(1, 3))
def test_joining_is_numpys(case, count):
    dense, matrix, _ = case
    parts, dense_parts = ([own * (k + 1) for k in range(count)] for own in (matrix, dense))
    np.testing.assert_array_equal(side_by_side(parts).toarray(), np.hstack(dense_parts))
    np.testing.assert_array_equal(one_above_another(parts).toarray(), np.vstack(dense_parts))


@given(matrices(), st.integers(0, 3), st.booleans())
def test_rows_go_to_their_places(case, others, in_order):
    dense, matrix, rng = case
    rows = rng.permutation(count := len(dense) + others)[: len(dense)]
    rows = np.sort(rows) if in_order else rows
    expected = np.zeros((count, dense.shape[1]))
    expected[rows] = dense
    np.testing.assert_array_equal(among_empty_rows(matrix, rows, count).toarray(), expected)
    expected = rng.standard_normal(expected.shape)
    found = with_rows(csr_array(expected), rows, matrix)
    expected[rows] = dense
    np.testing.assert_array_equal(found.toarray(), expected)
