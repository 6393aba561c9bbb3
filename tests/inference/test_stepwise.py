import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse, stats

from dask_cgp.inference import pair_scores
from dask_cgp.numerics.moments.covariances import GramDesign


def test_scores_are_t_tests_given_the_sure_regressors(rng):
    design = rng.standard_normal((80, 5)) + rng.standard_normal((80, 1))
    target = design @ [0, 2, -1.5, 0, 0] + rng.standard_normal(80)
    design, target = design - design.mean(axis=0), target - target.mean()
    problem = GramDesign(
        design.T @ design / 80, target[None] @ design / 80, np.mean([target**2], 1)
    )
    members, kept = sparse.csr_array(np.ones((1, 5))), sparse.eye_array(1, 5, format="csr")

    (z,) = pair_scores.first_lag_scores(problem, np.array([0]), members, kept, np.array([80]))

    for regressor in range(5):
        columns = sorted({0, 1, 2, regressor})
        test = sm.OLS(target, sm.add_constant(design[:, columns], prepend=False)).fit()
        place = columns.index(regressor)
        expected = stats.norm.isf(test.pvalues[place] / 2) * np.sign(test.params[place])
        assert z[regressor] == pytest.approx(expected, rel=0.01)
