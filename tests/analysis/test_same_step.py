import numpy as np
import pytest

import dask_cgp as cgp
from jobs.benchmarks import further_questions as cases

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


def test_partial_correlations_are_those_of_statsmodels_residuals(small):
    values, model, theirs = small
    links, precision = (
        cgp.same_step_links(model, values, fdr=1),
        np.linalg.inv(np.cov(theirs.resid.T)),
    )
    expected = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    assert len(links) == 10
    found = links["partial_correlation"]
    np.testing.assert_allclose(found, expected[links["source"], links["target"]], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", cases.SHOCKS)
@pytest.mark.parametrize(("nodes", "steps"), [(40, 1000), (150, 500)])
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_same_step_links_are_found_and_few_are_false(nodes, steps, kind):
    draws = [cases.linked_within_a_step(nodes, steps, kind, seed) for seed in range(2)]
    found, false, _ = cases.link_figures([(cases.our_links(x), true) for x, true in draws])
    assert found > 0.7
    assert false <= 0.1


def test_links_of_a_slowly_sampled_process_point_downstream():
    values, true = cases.sampled_slowly(15, 2000, 4, seed=0)
    found, _, pointing = cases.link_figures([(cases.our_links(values), true)])
    assert min(found, pointing) > 0.85


@pytest.mark.slow
@pytest.mark.realdata
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_the_strongest_links_of_traffic_are_road_neighbours():
    assert cases.road_neighbours() >= 0.8


@pytest.mark.parametrize("noise", ["laplace", "uniform", "exponential", "normal"])
def test_instant_links_are_directed_by_the_shape_of_the_shocks(rng, noise):
    """No series has a past, so nothing leads. With normal shocks there is nothing to go by."""
    values = getattr(rng, noise)(size=(3000, 40))
    values[:, ::2] += rng.choice([-0.7, 0.7], 20) * values[:, 1::2]
    model = cgp.fit(values, lags=1, lambda1=0.2, despike=False, factors=0)
    links = cgp.same_step_links(model, values, fdr=0.001)
    sure = links[links["direction_z"] >= 2]
    assert len(links) >= 20
    if noise == "normal":
        assert len(sure) <= 3
    else:
        assert (sure["source"] == sure["target"] + 1).sum() == len(sure) >= 16
