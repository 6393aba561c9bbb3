"""Whatever two options are given, units, the order of the nodes and `like=` change nothing."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from dask_cgp.options import FitOptions
from jobs.benchmarks import records
from jobs.benchmarks.troubles import TROUBLES, troubled

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")

NODES, STEPS, QUICK_PAIRS, ALL_PAIRS = 10, 600, 6, 36
DAYS = pd.date_range("2020", periods=STEPS)
OPTIONS = [
    {"lags": 2},
    {"own_lags": 3},
    {"own_lags": [12]},
    {"max_delay": 0},
    {"max_delay": 3},
    {"factors": 1},
    {"factors": 0},
    {"exog": pd.Series(np.random.default_rng(0).standard_normal(STEPS), DAYS)},
    {"where": "month=10..6"},
    {"lambda1": 0.1},
    {"concavity": 0.2},
    {"l1_ratio": 0.7},
    {"forbidden": [("n0", None), ("n3", "n4")]},
    {"unpenalized": [("n5", "n1")]},
    {"detrend": 2},
    {"transform": "difference"},
    {"season": 7},
    {"despike": True},
    {"missing": "split"},
    {"route": "wide"},
    {"method": "lasso_var"},
]

FIELD_OPTIONS = [own for own in OPTIONS if "missing" not in own]
FIELD_OPTIONS += [
    {},
    {"loss": "huber"},
    {"transform": {"n1": "difference"}},
    {"standardize": False},
]


def can_be_fitted(options):
    try:
        FitOptions(**options)
    except cgp.InputError:
        return False
    return True


PAIRS = [a | b for a, b in combinations(OPTIONS, 2) if len(a | b) == 2 and can_be_fitted(a | b)]
DRAWN = np.random.default_rng(0).permutation(len(PAIRS))[:ALL_PAIRS].tolist()


def answers(model):
    """Return the filters between standardised series, and each edge's z, by label."""
    order, scale = np.argsort(model["node"].values), model["scale"].values
    filters = np.array([own.toarray() * scale / scale[:, None] for own in cgp.filters(model)])
    z = cgp.edges(model).set_index(["source", "target"]).sort_index().get("z")
    return filters[:, order][:, :, order], z


def assert_same_answers(model, expected):
    (filters, z), (expected_filters, expected_z) = answers(model), answers(expected)
    np.testing.assert_allclose(filters, expected_filters, atol=2e-3)
    if z is not None:
        pd.testing.assert_series_equal(z, expected_z, atol=0.02, rtol=0.005)


@pytest.mark.parametrize(
    "draw",
    [
        pytest.param(
            draw, id="-".join(PAIRS[draw]), marks=[pytest.mark.slow] * (place >= QUICK_PAIRS)
        )
        for place, draw in enumerate(DRAWN)
    ],
)
def test_units_order_and_like_change_nothing(draw):
    rng, options = np.random.default_rng(draw), PAIRS[draw]
    values = troubled(rng.choice(TROUBLES, 2, replace=False), NODES, STEPS, seed=draw).values
    values[rng.integers(STEPS), rng.integers(NODES)] = np.nan
    table = pd.DataFrame(values, DAYS).add_prefix("n")
    other = (table * 10 ** rng.uniform(-3, 3, NODES)).iloc[:, rng.permutation(NODES)]
    model, drivers = cgp.fit(table, **options), {"exog": options.get("exog")}

    assert_same_answers(cgp.fit(other, **options), model)
    assert_same_answers(cgp.fit(other, like=model, **drivers), model)


@pytest.mark.slow
@pytest.mark.parametrize("draw", range(24))
def test_nor_do_they_on_records_from_the_field(draw):
    """Each option meets gaps of a node's own, and one more thing that happens to a record."""
    rng, options = np.random.default_rng(draw), FIELD_OPTIONS[draw]
    values = troubled(nodes=NODES, steps=STEPS, seed=draw).values
    spoil = [records.jumps, records.counters, weekends, lambda values, _: values][draw % 4]
    gaps = [records.long_gaps, records.ragged, records.scattered(0.1)][draw % 3]
    table = pd.DataFrame(gaps(spoil(values, rng), rng), DAYS).add_prefix("n")
    other = (table * 10 ** rng.uniform(-3, 3, NODES)).iloc[:, rng.permutation(NODES)]
    model, drivers = cgp.fit(table, **options), {"exog": options.get("exog")}

    assert (model["status"] == "used").all()
    assert_same_answers(cgp.fit(other, **options), model)
    assert_same_answers(cgp.fit(other, like=model, **drivers), model)
    assert cgp.predict(model, table, **drivers)[100:].notna().mean(axis=None) > 0.5
    assert cgp.edge_scores(model, table, **drivers).notnull().all()


def weekends(values, rng):
    return values - 3 * ((DAYS.day_of_week > 4) | (rng.random(STEPS) < 0.03))[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("troubles", [["drivers", "cycle"], ["volatility"]])
def test_nor_does_the_order_of_more_nodes_than_are_sampled(troubles, rng):
    table = pd.DataFrame(troubled(troubles, nodes=280, steps=500).values).add_prefix("n")
    assert_same_answers(cgp.fit(table.iloc[:, rng.permutation(280)]), cgp.fit(table))
