import numpy as np
import pytest
from scipy import stats

from dask_cgp.numerics import significance


def test_the_best_of_weighted_tests_is_standard_normal(rng):
    z = significance.sidak(rng.standard_normal((4000, 3)), np.array([0.7, 0.25, 0.05]))
    assert stats.kstest(abs(z).max(axis=1), stats.halfnorm.cdf).pvalue > 0.01


def test_q_values_match_scipy(rng):
    z = np.append(rng.standard_normal(30), rng.uniform(2, 6, 20))
    everything = np.append(2 * stats.norm.sf(abs(z)), np.ones(450))
    np.testing.assert_allclose(
        significance.q_values(z, 500), stats.false_discovery_control(everything)[:50]
    )


@pytest.mark.parametrize("freedom", [10, 50, 1000])
def test_normal_scores_have_the_tails_of_students_t(freedom):
    t = np.array([-5.0, -1.0, 0.3, 3.0])
    expected = stats.norm.ppf(stats.t.cdf(t, freedom))
    np.testing.assert_allclose(significance.normal_scores(t, freedom), expected, rtol=0.005)
