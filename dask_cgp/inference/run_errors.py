"""Standard errors that take whole runs as the unit, where the weights differ from run to run.

The tests of edges speak of the runs at hand. To call an edge firm, or to compare two groups, one
must also allow for which subjects were drawn. That variance comes from leaving out one run at a
time (MacKinnon, Nielsen and Webb 2023, J. Appl. Econometrics 38(5)).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from dask_cgp.estimators.interface import Estimate
from dask_cgp.inference.edge_tests import Evidence, Tests, beside_terms
from dask_cgp.inference.partialling import Regressions, partialled, regressions
from dask_cgp.numerics.arrays import ROUNDING, TINY, Flags, Floats, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.significance import LEVEL, SURE_Z, normal_scores, q_values


@dataclass(frozen=True)
class RunErrors:
    errors: Floats  # of each of the tests
    count: int  # of the runs that were compared

    def recorded(self, estimate: Estimate, evidence: Evidence) -> Estimate:
        noted = beside_terms(estimate, evidence, run_error=self.errors)
        return noted.noting({"runs_compared": self.count})

    def are_unsure(self, tests: Tests, listed: Ints) -> Flags:
        """Flag those of these terms whose mean over such runs may well be zero.

        Only the variance that the runs add has few degrees of freedom (Satterthwaite 1946).
        """
        errors = self.errors[listed]
        added = (1 - (tests.errors[listed] / errors) ** 2).clip(np.sqrt(ROUNDING))
        z = normal_scores(tests.weights[listed] / errors, (self.count - 1) / added**2)
        return q_values(z, len(listed)) > LEVEL


def run_errors(estimate: Estimate, evidence: Evidence) -> RunErrors | None:
    """Return those errors if runs differ beyond chance, in one edge or in all the sure ones."""
    tests, runs = evidence.tests, evidence.search.runs
    held = tests.places(estimate.free_coefs(evidence.search.problem))
    held = np.sort(held[evidence.sources[held] < tests.layout.nodes])
    if runs is None or (count := len(np.unique(runs))) < 2 or not evidence.is_edge[held].any():
        return None
    given = tests.matrix(np.isin(np.arange(len(tests.z)), held)), tests.matrix(tests.sure), runs
    between, within = np.hstack(evidence.series.map("Comparing runs", _variances, *given))
    # Where runs are alike, this is about chi-squared.
    spread, edges = (count - 1) * between / within.clip(TINY), evidence.is_edge[held]
    sure = spread[evidence.q_values(held) <= LEVEL]
    in_one = special.chdtrc(count - 1, spread[edges]).min() < LEVEL / edges.sum()
    in_all = special.chdtrc((count - 1) * len(sure), sure.sum()) < special.ndtr(-SURE_Z)
    if not (in_one or in_all):
        return None
    errors, sampled = tests.errors.copy(), count / (np.ptp(runs) + 1)
    errors[held] = np.sqrt(errors[held] ** 2 + sampled * (between - within).clip(0))
    return RunErrors(errors, count)


def _variances(
    series: WideDesign, targets: Ints, terms: csr_array, sure: csr_array, runs: Ints
) -> Floats:
    """Return each weight's variance with runs as the unit, and with steps as the unit."""
    run_of_step, variances = np.zeros(len(series.live), np.int64), np.zeros((terms.nnz, 2))
    run_of_step[series.live > 0] = np.cumsum(np.diff(runs, prepend=runs[0]) != 0)
    count, members = run_of_step.max() + 1, (Members.of(sure), Members.of(terms))
    for _, entries, batch in regressions(series, targets, *members):
        _leave_out_runs(batch, run_of_step, count, variances[entries])
    return variances.T * (1 - 1 / count)


@kernel
def _leave_out_runs(rows: Regressions, run_of_step: Ints, runs: int, variances: Floats) -> None:
    term = 0
    for row in range(len(rows.windows.present)):
        left, weights, spans = partialled(rows, row)
        for source in left[: len(weights)]:
            powers, totals, squares = np.zeros(runs), np.zeros(runs), np.zeros(runs)
            place = 0
            for span in spans:
                for run in run_of_step[span[0] : span[1]]:
                    score = source[place] * left[len(weights), place]
                    powers[run] += source[place] ** 2
                    totals[run], squares[run] = totals[run] + score, squares[run] + score**2
                    place += 1
            whole = max(powers.sum(), TINY)
            for run in range(runs):
                others = max(whole - powers[run], ROUNDING * whole)
                variances[term, 0] += (totals[run] / others) ** 2
                variances[term, 1] += squares[run] / others / whole
            term += 1
