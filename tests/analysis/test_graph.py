import numpy as np
import pytest

import dask_cgp as cgp
from tests import reference


def test_direction_runs_from_source_to_target(rng):
    values = rng.standard_normal((2000, 3))
    values[1:, 2] += 0.8 * values[:-1, 0]
    model = cgp.fit(values, lags=1)
    assert cgp.edges(model).loc[0, ["source", "target"]].tolist() == [0, 2]
    assert cgp.adjacency(model)[2, 0] > 0.6


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_the_table_has_a_row_a_pair_and_its_columns_in_order(free, process, model):
    table, old = cgp.edges(free, fdr=0.05, details=True), ["source", "target", "weight", "z"]
    details = ["strength", "std_error", "lower", "upper", "estimate", "stand_ins", "doubt"]
    assert list(table) == [*old, "q_value", "lag", *details]
    assert list(cgp.edges(free)) == [*old, "q_value", "lag"]
    assert list(cgp.edges(model)) == [*old, "q_value"]
    assert not cgp.edges(free).duplicated(["source", "target"]).any()
    assert len(reference.pairs(table) & process.edges) >= 13
    for edge in table.itertuples():
        assert cgp.filters(free)[edge.lag - 1][edge.target, edge.source] == edge.weight
    for end, sign in (("lower", -1), ("upper", 1)):
        np.testing.assert_allclose(
            table[end], table["estimate"] + sign * 1.96 * table["std_error"], atol=1e-4
        )


def test_fdr_needs_q_values(data, model):
    assert cgp.edges(model, fdr=0.01)["q_value"].max() <= 0.01
    with pytest.raises(cgp.InputError, match="fdr"):
        cgp.edges(model, fdr=5)
    with pytest.raises(cgp.InputError, match="refined"):
        cgp.edges(cgp.fit(data, lags=2, method="simplified"), fdr=0.05)


def test_a_doubt_from_a_later_release_is_a_doubt(model):
    first, *others = cgp.edges(model, firm=True)[["source", "target"]].values.tolist()
    ends = model.indexes["node"].get_indexer(first)
    more = {"doubted_source": ends[0], "doubted_target": ends[1], "doubted_for": 1 << 20}
    columns = {name: ("doubted", np.append(model[name], own)) for name, own in more.items()}
    later = model.drop_vars(list(more)).assign(columns)
    assert cgp.edges(later, firm=True)[["source", "target"]].values.tolist() == others
    assert cgp.edges(later, details=True)["doubt"].str.contains("later release").sum() == 1
