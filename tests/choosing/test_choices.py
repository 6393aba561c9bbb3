"""`like=` repeats all that another fit chose."""

import numpy as np
import pytest

import dask_cgp as cgp
from jobs.benchmarks.troubles import troubled
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lags": 2},
        {"lags": 1, "own_lags": 0, "max_delay": 0, "factors": 0},
        {"lags": 2, "forbidden": [("a", None)], "detrend": 1},
        {"lags": 2, "density": 0.1},
        {"method": "simplified"},
        {"method": "lasso_var", "lags": 2},
        {"lags": 2, "graph": [("a", "b"), ("c", "d")]},
    ],
)
def test_like_repeats_an_automatic_fit(data, tmp_path, options):
    cgp.save(model := cgp.fit(data, **options), tmp_path / "r")
    again = cgp.fit(data, like=cgp.load(tmp_path / "r"))
    assert_same_model(again, model, atol=1e-8 if "method" not in options else 1e-4)
    assert again.attrs["lambda1"] == model.attrs["lambda1"]


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_like_keeps_every_choice_on_other_data(cli, tmp_path):
    values = troubled(["cycle", "delays", "walks"], nodes=20, steps=3000).values
    model = cgp.fit(values[:2000])
    assert_same_model(cgp.fit(values[:2000], like=model), model, atol=1e-8)
    other = cgp.fit(values[2000:], like=model)
    for name in ("form", "seasons", "lambda1", "concavity"):
        assert other.attrs[name] == model.attrs[name]
    np.testing.assert_array_equal(other["differenced"], model["differenced"])
    assert "tried_lambda1" not in other
    assert cgp.fit(values[2000:], like=model, lambda1=0.3).attrs["lambda1"] == 0.3
    with pytest.raises(cgp.InputError, match="like settles lags"):
        cgp.fit(values, like=model, lags=2)
    cgp.save(model, tmp_path / "r"), np.save(tmp_path / "x.npy", values[2000:])
    cli("fit", tmp_path / "x.npy", tmp_path / "s", "--like", tmp_path / "r")
    assert_same_model(cgp.load(tmp_path / "s"), other)
