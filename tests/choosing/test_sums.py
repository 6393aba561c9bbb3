import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import dask_cgp as cgp
from dask_cgp.choosing.sums import _totals
from jobs.benchmarks.troubles import troubled
from tests.reference import pairs

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


def listed(moves):
    return {total: parts.tolist() for total, parts in _totals(moves).items()}


@pytest.mark.parametrize("seed", range(5))
def test_sums_are_found_in_any_order_with_gaps_and_after_rounding(seed):
    rng = np.random.default_rng(seed)
    parts = rng.standard_normal((300, 8)) * rng.uniform(1, 5, 8)
    table = np.c_[parts, parts[:, :3].sum(axis=1), parts[:, 3:5].sum(axis=1)].round(1)
    table[rng.random(table.shape) < 0.02] = np.nan
    order = rng.permutation(10)
    found = {order[total]: sorted(order[own]) for total, own in listed(table[:, order]).items()}
    assert found == {8: [0, 1, 2], 9: [3, 4]}


def test_a_mean_and_a_total_that_varies_less_than_its_parts_are_the_ones_named(rng):
    a, b, c, d = rng.standard_normal((4, 200))
    table = np.column_stack([(a + b) / 2, a, b, 3 * c, d - 3 * c, d])
    assert listed(table) == {0: [1, 2], 5: [3, 4]}


def test_series_that_are_merely_alike_are_no_sums(rng):
    field = gaussian_filter1d(rng.standard_normal((400, 40)), 3, axis=1)
    factor = rng.standard_normal((400, 1)) + 0.05 * rng.standard_normal((400, 20))
    shares = rng.dirichlet(np.ones(5), 400)
    noisy_field = field + 0.01 * rng.standard_normal(field.shape)
    for table in (noisy_field, factor, np.c_[factor, factor[:, 0]], np.diff(shares, axis=0)):
        assert not listed(table)
    assert not listed(rng.standard_normal((30, 40)))


def test_the_fit_names_totals_and_no_other_firm_edge_is_false():
    process = troubled(nodes=6, steps=1500, parents=1)
    table = pd.DataFrame(process.values).assign(north=process.values[:, :3].sum(axis=1))
    with pytest.warns(cgp.FitWarning, match=r"1 sum of other series: north \(of 0, 1, 2\)"):
        model = cgp.fit(table.rename(columns=str), lags=1, factors=0)
    firm = {pair for pair in pairs(cgp.edges(model, firm=True)) if pair[1] != "north"}
    assert firm
    assert firm <= {(str(source), str(target)) for source, target in process.edges}
