import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_cgp as cgp

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
TRUE = {(0, 1): (0.5, 1), (1, 2): (-0.3, 3), (4, 2): (0.4, 2), (7, 8): (0.6, 1)}
ALLOWED = [(0, 1), (1, 2), (4, 2), (2, 3), (5, 4), (1, 0)]


@pytest.fixture(scope="module")
def values():
    values = np.random.default_rng(0).standard_normal((1500, 12))
    for (source, target), (weight, lag) in TRUE.items():
        values[lag:, target] += weight * values[:-lag, source]
    return values


def pairs(table):
    return set(zip(table["source"], table["target"], strict=True))


@pytest.mark.parametrize("route", ["gram", "wide"])
def test_each_allowed_pair_gets_its_own_weight_delay_and_test(values, route):
    model = cgp.fit(values, allowed=ALLOWED, route=route)
    table = cgp.edges(model, details=True)
    assert pairs(table) == set(ALLOWED)
    assert pairs(cgp.edges(model, fdr=0.01)) == TRUE.keys() & set(ALLOWED)
    for edge in table[table["q_value"] < 0.01].itertuples():
        assert (edge.estimate, edge.lag) == pytest.approx(TRUE[edge.source, edge.target], abs=0.07)
    expected = stats.false_discovery_control(2 * stats.norm.sf(table["z"].abs()))
    np.testing.assert_allclose(table["q_value"], expected, atol=1e-12)
    for matrix in cgp.filters(model):
        target, source = matrix.nonzero()
        assert {own for own in zip(source, target, strict=True) if own[0] != own[1]} <= set(ALLOWED)


def test_it_goes_with_the_model_and_with_other_knowledge(values, cli, tmp_path):
    pd.DataFrame(ALLOWED, columns=["source", "target"]).to_csv(tmp_path / "pairs.csv", index=False)
    np.save(tmp_path / "x.npy", values)
    cli("fit", tmp_path / "x.npy", tmp_path / "r.zarr", "--allowed", tmp_path / "pairs.csv")
    model = cgp.load(tmp_path / "r.zarr")
    assert pairs(cgp.edges(cgp.fit(values[500:], like=model))) == set(ALLOWED)
    assert pairs(cgp.network(model, values)) <= set(ALLOWED)
    narrower = cgp.fit(values, allowed=[(None, 2)], forbidden=[(4, 2)], unpenalized=[(7, 8)])
    assert pairs(cgp.edges(narrower, fdr=0.01)) == {(1, 2), (7, 8)}
    lasso = cgp.fit(values, allowed=ALLOWED, method="lasso_var", lags=1, lambda1=0.01)
    assert (0, 1) in pairs(cgp.edges(lasso)) <= set(ALLOWED)
    with pytest.raises(cgp.InputError, match="allowed is empty"):
        cgp.fit(values, allowed=[])


def test_pairs_that_are_no_edges_pass_at_their_rate():
    listed = 0
    for seed in range(3):
        noise = np.random.default_rng(seed).standard_normal((500, 60))
        table = cgp.edges(
            cgp.fit(noise, allowed=[(n, (n + k) % 60) for n in range(60) for k in (1, 2, 3)])
        )
        listed += (table["z"].abs() > 1.96).sum()
    assert 0.02 < listed / (3 * 180) < 0.08
