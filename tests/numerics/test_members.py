import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dask_cgp.numerics import members as module
from dask_cgp.numerics.members import Members

ROWS, WIDTH = 6, 9
pairs = st.lists(st.tuples(st.integers(0, ROWS - 1), st.integers(0, WIDTH - 1)))


def as_table(pairs):
    table = np.zeros((ROWS, WIDTH), bool)
    table[tuple(np.array(pairs, int).reshape(-1, 2).T)] = True
    return table


@given(pairs, pairs, st.lists(st.integers(0, ROWS - 1)))
def test_members_act_as_a_table_of_flags(first, second, rows):
    ends, rows = (
        [np.array(own, int).reshape(-1, 2).T for own in (first, second)],
        np.array(rows, int),
    )
    members, table = Members.at(*ends[0], ROWS), as_table(first)
    np.testing.assert_array_equal([members.rows, members.indices], np.nonzero(table))
    np.testing.assert_array_equal(members.has(*ends[1]), table[tuple(ends[1])])
    np.testing.assert_array_equal(members.indices[members.places(*ends[0])], ends[0][1])
    np.testing.assert_array_equal(members.of_rows(rows).matrix(WIDTH).toarray(), table[rows])
    both = members.with_more(*ends[1])
    np.testing.assert_array_equal(both.matrix(WIDTH).toarray(), table | as_table(second))
    even = members.where(members.indices % 2 == 0).matrix(WIDTH).toarray()
    np.testing.assert_array_equal(even, table & (np.arange(WIDTH) % 2 == 0))


def test_batches_cover_every_row_once(rng, monkeypatch):
    monkeypatch.setattr(module, "BATCH_VALUES", 50)
    sizes = rng.integers(12, size=40)
    members = Members.of_sizes(sizes, np.arange(sizes.sum()))
    batches = list(members.batches())
    assert len(batches) > 10
    assert np.r_[tuple(rows for rows, _, _ in batches)].tolist() == list(range(40))
    for rows, entries, own in batches:
        assert own.sizes.tolist() == sizes[rows].tolist()
        assert own.indices.tolist() == list(range(sizes.sum()))[entries]
