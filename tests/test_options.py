import warnings

import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from tests.free_terms import NODES
from tests.reference import assert_same_model


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize(
    "options",
    [{"own_lags": -1}, {"max_delay": [0]}, {"own_lags": 2.5}, {"factors": NODES}, {"despike": 3}],
)
def test_bad_options_are_named(free_values, options):
    with pytest.raises(cgp.InputError, match=next(iter(options))):
        cgp.fit(free_values, **options)


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_other_methods_warn_that_they_have_no_such_terms(free_values):
    with pytest.warns(cgp.FitWarning, match="own_lags has no effect"):
        model = cgp.fit(free_values, method="simplified", lags=2, own_lags=4)
    assert "direct_lag" not in model


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("lags", 0),
        ("lags", 2.5),
        ("lags", True),
        ("lags", 10**6),
        ("method", "simplifed"),
        ("lambda1", -1),
        ("lambda1", np.nan),
        ("lambda2", "big"),
        ("concavity", 2),
        ("density", 5),
        ("detrend", "linear"),
        ("standardize", "no"),
        ("tol", 0),
        ("max_gap", -1),
        ("time", "hour"),
        ("trial", "subject"),
        ("variable", "y"),
    ],
)
def test_bad_options_are_refused_by_name(data, name, value):
    with pytest.raises(cgp.InputError, match=name):
        cgp.fit(data.to_dataset(), **{name: value})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"a_from": "commutator"}, "no use for a_from"),
        ({"method": "distance"}, "coordinates"),
        ({"method": "svar", "neighbors": 3}, "no use for neighbors"),
        ({"graph": np.eye(3)}, "12 x 12"),
        ({"graph": np.eye(12), "method": "base"}, "Leave method out"),
        ({"graph": pd.DataFrame({"source": ["a"], "target": ["b"], "weight": ["?"]})}, "finite"),
        ({"loss": "hubert"}, "Did you mean 'huber'"),
    ],
)
def test_options_that_do_not_go_together(data, options, cause):
    with pytest.raises(cgp.InputError, match=cause):
        cgp.fit(data, lags=2, **options)


@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
@pytest.mark.parametrize(
    ("idle", "others"),
    [
        ({"lambda3": 1.0}, {}),
        ({"lambda3": 1.0}, {"method": "simplified"}),
        ({"lambda2": 1.0}, {"method": "lasso_var"}),
        ({"max_iter": 5}, {"method": "lasso_var"}),
        ({"huber_threshold": 2.0}, {}),
        ({"factors": 2}, {"method": "svar"}),
    ],
)
def test_an_option_with_no_effect_is_named_once(data, idle, others):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = cgp.fit(data, lags=2, lambda1=0.1, **idle, **others)
    assert [str(one.message).split(" has no effect")[0] for one in caught] == list(idle)
    assert_same_model(model, cgp.fit(data, lags=2, lambda1=0.1, **others))
