import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from tests import reference


def test_a_path_equals_separate_fits(data):
    options = {"lags": 2, "method": "simplified", "tol": 1e-9}
    path = cgp.penalty_path(data, [0.02, 0.2, 0.05], **options)
    for model, lambda1 in zip(path, [0.2, 0.05, 0.02], strict=True):
        reference.assert_same_model(model, cgp.fit(data, lambda1=lambda1, **options))


@pytest.mark.parametrize(
    "options", [{"lambdas": 0}, {"lambdas": 0.1}, {"lambdas": [-1]}, {"lambda1": 0.1}]
)
def test_bad_paths_are_refused(data, options):
    with pytest.raises(cgp.InputError, match="lambda"):
        cgp.penalty_path(data, **options)


def with_value(data, value):
    return data.where((data["node"] != "c") | (data["time"] != data["time"][5]), value)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[:5], "Too few steps"),
        (lambda data: data[:0], "empty"),
        (lambda data: with_value(data, np.inf), "Infinite values in c"),
        (lambda data: with_value(data, 1e200), "too large to square in c"),
        (lambda data: data + 1j, "complex"),
        (lambda data: data.astype(str), "not numeric"),
        (lambda data: data.to_pandas().assign(c="dry"), "'c' is not numeric"),
        (lambda data: data[:, 0], "node dimension"),
        (lambda data: data.values[:, 0], "shape"),
        (lambda data: data * 0, "No node can be used"),
        (lambda data: data * np.nan, "No node can be used"),
        (lambda data: xr.Dataset({"u": data, "v": data}), "variable="),
        (lambda data: xr.DataArray(data.values, dims=("p", "q")), "time="),
        (lambda data: data.assign_coords(node=list("aacdefghijkl")), "more than once: a"),
        (lambda data: data[[0, *range(399)]], "more than once: 2020-01-01"),
        (lambda data: [data, data[:, 1:]], "only some have a"),
        (lambda data: "no/such/place.zarr", "does not exist"),
        (lambda data: pd.Series([1.0, 2.0]), "Series"),
    ],
)
def test_bad_data_are_refused_by_cause(data, spoil, cause):
    with pytest.raises(cgp.InputError, match=cause):
        cgp.fit(spoil(data), lags=2)


def test_the_input_is_left_as_it_was(data):
    data[5, 2] = np.nan
    before = data.copy(deep=True)
    with pytest.warns(cgp.FitWarning):
        cgp.fit(data, lags=2)
    xr.testing.assert_identical(data, before)


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_a_path_has_the_terms_too(free_values):
    sparse, dense = cgp.penalty_path(free_values, [0.1, 0.01])
    assert len(cgp.edges(sparse)) < len(cgp.edges(dense))
    assert (cgp.edges(dense, fdr=0.01)["lag"] > 1).any()


@pytest.mark.parametrize("lambdas", [[], (), np.empty(0)])
def test_a_path_needs_a_penalty(data, lambdas):
    with pytest.raises(cgp.InputError, match="lambdas is empty"):
        cgp.penalty_path(data, lambdas)
