from unittest import mock

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.sparse import csr_array

import dask_cgp as cgp
from dask_cgp.inference import calibration, stepwise
from dask_cgp.inference.robust_errors import robust_inflation
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.time_blocks import TimeBlock
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.term_columns import Columns
from jobs.scorecard.cases import rare_events
from tests.troubles import discoveries


def test_robust_errors_are_the_larger_of_hc3_and_the_classical(rng):
    values = rng.standard_normal((300, 4))
    values[1:, 0] *= abs(values[:-1, 1]) + abs(values[:-1, 3])
    values[1:, 0] /= 0.5 + abs(values[:-1, 2])
    block = TimeBlock(np.ascontiguousarray(values.T), np.arange(1, 300))
    design = WideDesign.on_the_past(block.values, block.values, [block], np.ones((1, 4)))
    terms, held = np.arange(4), np.arange(4) < 2
    row, steps = (np.array([0]), Members.of_sizes(np.array([4]), terms)), np.full(4, 299)
    swept = design.row_moments(*row)
    stepwise.Bars(Columns(1, 4), steps, 1).test(*row, swept, held, np.full(4, np.inf))

    found = robust_inflation(design, *row, swept, held, steps[:1])

    for regressor in range(4):
        columns = sorted({0, 1, regressor})
        fit = sm.OLS(values[1:, 0], values[:-1, columns]).fit()
        ratio = (fit.HC3_se / fit.bse)[columns.index(regressor)]
        assert found[regressor] == pytest.approx(max(ratio, 1))
    assert found.max() > 1.2
    assert found.min() == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_one_or_two_coincidences_are_no_evidence_but_a_dozen_are():
    assert sum(len(discoveries(cgp.fit(rare_events(seed, 400).data))) for seed in range(3)) <= 3
    linked = rare_events(0, 2000, passed_on=0.7)
    found = discoveries(cgp.fit(linked.data))
    assert len(found & linked.edges) > 0.85 * len(linked.edges)
    assert len(found - linked.edges) <= 2


@pytest.mark.parametrize(("spread", "is_corrected"), [(1.05, False), (1.15, True)])
def test_few_steps_are_no_excuse_for_a_wide_spread(rng, spread, is_corrected):
    z = rng.standard_normal((128, 96))
    rows = mock.Mock(count=128)
    rows.only().map.return_value = [z * spread / z.std(axis=1, keepdims=True)]
    placebo = calibration.placebo_check(rows, np.arange(128), csr_array((128, 128)), steps=25)
    assert placebo.corrections.min() == pytest.approx(spread if is_corrected else 1, abs=0.01)


def test_a_placebos_score_is_that_of_a_robust_t_test(rng):
    values = rng.standard_t(4, (5, 301)) * np.linspace(1, 4, 301)
    design = WideDesign.on_the_past(
        values, values, [TimeBlock(values, np.arange(1, 301))], np.ones((1, 5))
    )
    order, held = np.arange(5), csr_array(np.array([[1.0, 0, 1, 0, 0]]))

    (found,) = calibration._placebos(design, np.array([2]), held, order, order, 20, False)

    draws = np.random.default_rng(2)
    sources, shifts = draws.integers(5, size=20), draws.integers(75, 225, 20)
    for z, source, shift in zip(found, sources, shifts, strict=True):
        terms = np.column_stack([values[[0, 2], :-1].T, np.roll(values[source, :-1], -shift)])
        fit = sm.OLS(values[2, 1:], terms).fit()
        assert z == pytest.approx(fit.params[2] / max(fit.bse[2], fit.HC3_se[2]), rel=0.01)
