"""Identified shocks, decompositions and mediation."""

import io

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR
from tigramite.data_processing import DataFrame
from tigramite.models import LinearMediation

import dask_cgp as cgp
from dask_cgp import plot
from dask_cgp.analysis.mediation import main_paths
from jobs import datasets
from jobs.benchmarks.effects import coverage, dense_process, policy_shock
from tests.analysis.gaussian import chain, filters_of, response_matrix

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
LEAST_SQUARES = {"method": "lasso_var", "lambda1": 0, "lags": 2, "tol": 1e-8}
QUICK = {"lags": 1, "factors": 0}


@pytest.fixture(scope="module")
def dense():
    values = dense_process(np.random.default_rng(0), 6000)[0]
    return cgp.fit(values, **LEAST_SQUARES), values


@pytest.mark.parametrize("source", [0, 2, 3])
def test_ordered_responses_are_the_orthogonalised_ones_of_statsmodels(dense, source):
    model, values = dense
    expected = VAR(values).fit(2).irf(6).orth_irfs[:, :, source]
    expected = expected / expected[0, source]
    given = {"data": values, "after": list(range(source)), "steps": 6, "level": 0.95}
    bands, summed = (
        cgp.impulse_response(model, source, cumulative=own, **given) for own in (False, True)
    )
    np.testing.assert_allclose(bands["response"][0], expected[0], atol=1e-3)
    np.testing.assert_allclose(bands["response"], expected, atol=0.05)
    assert not bands.to_array()[:, 0, :source].any()
    np.testing.assert_allclose(summed["response"], bands["response"].cumsum("step"))
    np.testing.assert_allclose(summed["response"], expected.cumsum(axis=0), atol=0.1)


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_band_is_centred_on_the_response(rng, cumulative):
    model = cgp.fit(dense_process(rng, 500)[0], lags=2, factors=0)
    bands = cgp.impulse_response(model, 1, level=0.9, cumulative=cumulative)
    plain = cgp.impulse_response(model, 1)
    np.testing.assert_allclose(bands["response"], plain.cumsum("step") if cumulative else plain)
    np.testing.assert_allclose(bands["lower"] + bands["upper"], 2 * bands["response"], atol=1e-12)
    assert (bands["upper"] > bands["response"])[1:].all()


@pytest.mark.slow
def test_bands_hold():
    long, short = coverage(range(12), 4000), coverage(range(12), 1000)
    for name, share in long.items():
        assert share >= 0.9, name
    with_data = ["ordered", "ordered, cumulative"]
    assert max(long[name] for name in with_data) <= 0.99
    # Bands from the model allow for missed edges, so they are too wide where none is missed.
    assert np.mean([share for name, share in short.items() if name not in with_data]) <= 0.99


def test_mediated_effects_are_those_of_tigramite(dense):
    model, values = dense
    peer = LinearMediation(DataFrame(values - values.mean(axis=0)), data_transform=None)
    peer.fit_model({own: [(n, -lag) for n in range(4) for lag in (1, 2)] for own in range(4)}, 6)
    for through in [1], [1, 2]:
        parts = cgp.mediation(model, 0, 3, through=through, steps=6, level=None)
        total = [peer.get_ce(0, step, 3) for step in range(7)]
        np.testing.assert_allclose(parts["total"], total, atol=1e-3)
        np.testing.assert_allclose(parts["mediated"] + parts["direct"], parts["total"])
        mediated = [peer.get_mce(0, step, 3, through) for step in range(7)]
        np.testing.assert_allclose(parts["mediated"], mediated, atol=1e-3)
    assert cgp.mediation(model, 0, 3, steps=6, level=None).equals(parts)


def test_each_path_has_its_part_of_the_effect_and_is_drawn(rng):
    values = chain(rng, 20_000)
    values[2:, 2] -= 0.3 * values[:-2, 0]
    model = cgp.fit(values, lags=2, factors=0, lambda1=0.05)
    found, parts = main_paths(model, 0, 2, 30), cgp.mediation(model, 0, 2, steps=30).sum()
    assert [path for path, _ in found] == [[0, 1, 2], [0, 2]]
    np.testing.assert_allclose([effect for _, effect in found], [2 * 0.64, 2 * -0.3], atol=0.1)
    assert sum(effect for _, effect in found) == pytest.approx(parts["total"].item())
    names = [own.get_text() for own in plot.paths(model, 0, 2).get_yticklabels()]
    assert names == ["0 → 1 → 2", "0 → 2", "all other ways"]
    assert not main_paths(model, 2, 0, 5)


def test_the_parts_of_a_path_are_those_of_the_dense_formula():
    data, model = cgp.simulate("er", nodes=6, steps=40, lags=2)
    responses = response_matrix(filters_of(model), 40)
    errors = np.linalg.solve(responses, data.values.ravel())
    added = (responses * errors).reshape(40, 6, 40, 6)[:, 4]
    parts = cgp.decompose(model, data, 4)
    np.testing.assert_allclose(parts["shocks"], added[:, 2:].sum(axis=1), atol=1e-10)
    np.testing.assert_allclose(parts["start"], added[:, :2].sum(axis=(1, 2)), atol=1e-10)
    np.testing.assert_allclose(parts["baseline"], 0, atol=1e-10)


def test_drivers_seasons_spikes_and_gaps_each_go_to_their_part(rng):
    values, rain, wave = (
        chain(rng, 1200),
        rng.standard_normal(1200),
        5 + 3 * np.sin(np.arange(1200) * np.pi / 12),
    )
    values[:, 2] += 2 * rain + wave
    values[600, 2] += 60
    values[700:720, 1] = np.nan
    hours = pd.date_range("2020-01-01", periods=1200, freq="h")
    table, exog = (pd.DataFrame(own, hours).drop(hours[900:950]) for own in (values, rain))
    model = cgp.fit(table, exog=exog, season=24, **QUICK)
    parts = cgp.decompose(model, table, 2, exog=exog)
    np.testing.assert_allclose(
        parts["shocks"].sum("source") + sum(parts.drop_dims("source").values()), table[2]
    )
    assert np.std(parts["baseline"].values - np.delete(wave, np.s_[900:950])) < 0.25 * wave.std()
    assert np.corrcoef(parts["drivers"], exog[0])[0, 1] > 0.98
    assert parts["shocks"][600, 2] > 50
    assert parts["start"][900] != 0 == parts["start"][899].round(6)


@pytest.mark.parametrize("transform", ["auto", "difference"])
def test_a_walk_is_split_as_it_was_asked_for(rng, transform):
    walks = 100 + chain(rng, 800).cumsum(axis=0)
    walks[300:320, 2] = np.nan
    model = cgp.fit(walks, transform=transform, factors=0)
    parts, seen = cgp.decompose(model, walks, 2), np.r_[1:300, 321:800]
    expected = walks[:, 2] if transform == "auto" else np.diff(walks[:, 2], prepend=np.nan)
    np.testing.assert_allclose(parts["series"][seen], expected[seen])
    # All that is left for the baseline is the drift.
    assert np.ptp(np.diff(parts["baseline"][1:])) < 1e-6
    assert np.abs(parts["shocks"]).sum("time").values.argsort()[0] == 3


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model, x: cgp.impulse_response(model, 1, after=[0]), "after needs data"),
        (lambda model, x: cgp.impulse_response(model, 1, after=[0, 1], data=x), "source itself"),
        (lambda model, x: cgp.impulse_response(model, 1, after="z", data=x), "data lack: z"),
        (lambda model, x: cgp.mediation(model, 1, 1), "two different"),
        (lambda model, x: cgp.mediation(model, 0, 1, through=[1]), "other than"),
        (lambda model, x: cgp.decompose(model, [x[:99], x[99:]], 0), "one run"),
    ],
)
def test_bad_questions_are_refused(dense, ask, message):
    with pytest.raises(cgp.InputError, match=message):
        ask(*dense)


def test_each_has_a_command(cli, rng, tmp_path):
    def printed(*arguments):
        return pd.read_csv(io.StringIO(cli(*arguments).stdout))

    table = pd.DataFrame(chain(rng, 300, shared=1.0), columns=["a", "b, c", "d", "e"])
    table.to_csv(file := tmp_path / "x.csv", index=False)
    cgp.save(model := cgp.fit(table, **QUICK), result := tmp_path / "result.zarr")
    found = printed("response", result, "e", "--data", file, "--after", "a, d", "--cumulative")
    expected = cgp.impulse_response(
        model, "e", data=table, after=["a", "d"], cumulative=True, level=0.95
    )
    np.testing.assert_allclose(found["upper"], expected["upper"].values.ravel(), atol=1e-9)
    found = printed("mediation", result, "a", "d", "--through", "b, c")
    np.testing.assert_allclose(
        found["mediated"], cgp.mediation(model, "a", "d", through="b, c")["mediated"]
    )
    found = printed("decompose", result, file, "d")
    np.testing.assert_allclose(found.groupby("time")["value"].sum(), table["d"], atol=1e-9)


@pytest.mark.slow
@pytest.mark.realdata
def test_a_rise_in_the_funds_rate_lowers_production():
    bands = policy_shock(datasets.FOLDER)
    assert not bands["response"].sel(step=0, node=["INDPRO", "CPIAUCSL"]).any()
    assert bands["response"].sel(step=24, node="INDPRO") < 0
