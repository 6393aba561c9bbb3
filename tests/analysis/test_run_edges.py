import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from jobs.scorecard.cases import subjects
from tests.reference import pairs

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
PLAIN = {"lags": 1, "own_lags": 0, "max_delay": 0, "factors": 0}


@pytest.fixture
def people(rng):
    """Five named subjects, in whom a drives b with weights of their own, in unlike units."""
    values = rng.standard_normal((5, 300, 3))
    values[:, 1:, 1] += np.linspace(0.2, 1, 5)[:, None] * values[:, :-1, 0]
    coords = {"subject": list("vwxyz"), "node": list("abc")}
    return xr.DataArray(values * [2, 50, 1], coords, ("subject", "time", "node"))


def test_each_subjects_estimate_is_that_of_statsmodels(people):
    from statsmodels.api import OLS, add_constant

    model = cgp.fit(people, lags=1, method="lasso_var", lambda1=0.2, trial="subject")
    table = cgp.edges_by_run(model, people)
    assert list(table) == ["run", "source", "target", "estimate", "std_error"]
    assert table[["run", "source", "target"]].sum(axis=1).tolist() == [f"{n}ab" for n in "vwxyz"]
    for row, values in zip(table.itertuples(), people.values, strict=True):
        fit = OLS(values[1:, 1], add_constant(values[:-1, :2])).fit()
        assert row.estimate == pytest.approx(fit.params[1])
        assert row.std_error == pytest.approx(max(fit.bse[1], fit.HC3_se[1]))


def test_a_run_that_is_too_short_or_whose_source_is_flat_is_named(people):
    runs = list(people.values)
    model = cgp.fit(runs, **PLAIN)
    runs[1], runs[3] = runs[1][:4], runs[3] * [0, 1, 1]
    with pytest.warns(cgp.FitWarning, match=r"no estimate in 2 runs \(1, 3\)"):
        table = cgp.edges_by_run(model, runs, fdr=1e-6)
    np.testing.assert_allclose(table["estimate"], [5, np.nan, 15, np.nan, 25], atol=4)


def test_one_run_is_refused(data, model):
    with pytest.raises(cgp.InputError, match="trial="):
        cgp.edges_by_run(model, data)


def test_the_command_keeps_a_tables_subjects(people, cli, tmp_path):
    table = people.to_series().unstack().reset_index()
    table.to_csv(series := tmp_path / "series.csv", index=False)
    cli("fit", series, result := tmp_path / "result.zarr", "--trial", "subject", "--lags", 1)
    printed = pd.read_csv(io.StringIO(cli("edges-by-run", result, series, "--fdr", 1e-6).stdout))
    assert printed["run"].tolist() == list("vwxyz")
    np.testing.assert_allclose(printed["estimate"], np.linspace(5, 25, 5), atol=4)


def test_an_edge_is_firm_only_if_its_mean_over_subjects_is_sure():
    true, counts = {(source, source + 1) for source in range(0, 10, 2)}, []
    for seed in range(4):
        runs = subjects(np.random.default_rng(seed), 24, np.repeat([0.3, 0.0], 5), 0.25)
        model = cgp.fit(runs, **PLAIN)
        listed, firm = pairs(cgp.edges(model, fdr=0.05)), pairs(cgp.edges(model, firm=True))
        counts.append([len(firm & true), len(firm - true), len(listed - true)])
    found, false, listed_falsely = np.sum(counts, axis=0)
    assert found >= 19
    assert false <= 3 < 7 <= listed_falsely
    assert "its mean over them is unsure" in str(cgp.summary(model))


def test_subjects_who_are_alike_lose_no_firm_edge(rng):
    model = cgp.fit(subjects(rng, 3, np.full(5, 0.3), 0.0), **PLAIN)
    assert {(source, source + 1) for source in range(0, 10, 2)} <= pairs(
        cgp.edges(model, firm=True)
    )
