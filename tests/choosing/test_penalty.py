import numpy as np
import pytest

import dask_cgp as cgp

METHODS = ["refined", "simplified", "lasso_var"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_chosen_penalty_is_nearly_the_best_on_new_data(method):
    data = cgp.simulate("kr", nodes=50, steps=6000, lags=2)[0]
    train, test = data[:1000], data[1000:]

    def error(model):
        return ((cgp.predict(model, test) - test) ** 2).mean()

    model = cgp.fit(train, lags=2, method=method)
    assert error(model) < 1.003 * min(map(error, cgp.penalty_path(train, lags=2, method=method)))
    assert model.attrs["lambda1"] == model["tried_lambda1"][model["tried_error"].argmin("try1")]
    assert model.sizes["try1"] >= 3


def test_noisier_nodes_get_larger_penalties(data):
    model = cgp.fit(data, lags=2, method="lasso_var", standardize=False)
    ratios = model["penalty"] / np.sqrt(model["noise_variance"])
    assert model["penalty"].max() > 4 * model["penalty"].min()
    assert ratios.max() < 1.2 * ratios.min()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("density", [0, 0.05, 0.4])
def test_density(method, density):
    data = cgp.simulate("kr", nodes=40, steps=500)[0]
    model = cgp.fit(data, lags=2, method=method, density=density)
    assert len(cgp.edges(model)) / (40 * 39) == pytest.approx(density, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "base"},
        {"method": "extended", "a_from": "commutator", "c_from": "filters"},
        {"method": "svar"},
        {"loss": "huber"},
        {"l1_ratio": 0.5},
    ],
)
@pytest.mark.filterwarnings("ignore:The sweeps were stopped")
def test_automatic_penalties_beat_predicting_each_node_alone(options, tmp_path):
    data, truth = cgp.simulate("kr", nodes=15, steps=3000, lags=2)
    cgp.save(cgp.fit(data[:1500], lags=2, **options), tmp_path / "r")
    alone = cgp.fit(data[:1500], lags=2, lambda1=100.0)
    risks = [
        cgp.score(m, truth, data[1500:])["excess_risk"] for m in (cgp.load(tmp_path / "r"), alone)
    ]
    assert risks[0] < 0.3 * risks[1]
