"""Sources that act by their size, past a threshold or in a product, which edges may miss."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.analysis.graph import labelled_pairs
from dask_cgp.analysis.retesting import Retest
from dask_cgp.domains import check_number
from dask_cgp.engine.problem import columns_of
from dask_cgp.engine.rows import Rows
from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.estimators.interface import Request, nodes_by_carry
from dask_cgp.inference.calibration import placebo_check, volatility_weights
from dask_cgp.inference.edge_tests import TESTS_IN_SOLVES
from dask_cgp.inference.nonlinear import FIELDS, KINDS, SHAPED_LAGS, Scope, nonlinear_tests
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.significance import q_values
from dask_cgp.options import EstimatorOptions
from dask_cgp.prepare.constraints import node_positions


def nonlinear_links(
    model: xr.Dataset,
    data: Data,
    *,
    fdr: float = 0.05,
    details: bool = False,
    **reading: Unpack[ReadKeywords],
) -> pd.DataFrame:
    """List the sources that predict what the linear model leaves of a target, surest first.

    A pair may be an edge too. The model and its forecasts stay linear. The q-values get a placebo
    check as those of edges do, and hidden drivers and look-alikes can mislead them likewise.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    data : path, URL, Dataset, DataArray, DataFrame, array or list
        Series as `fit` takes them. Nodes are matched to the model's by label.
    fdr : float, default 0.05
        The false discovery rate, over all pairs.
    details : bool, default False
        Append each link's `lag`, of up to 4, and a product's `partner`, or None.
    **reading
        `variable`, `time`, `trial`, `exog`, `where` and the reading options of `fit`.

    Returns
    -------
    pandas.DataFrame
        A row per pair: `source`, `target`, `z`, which is at least 0, `q_value` and `kind`. That is
        "size" if the target goes one way at both ends of the source's range; "threshold" if it
        steps or bends somewhere; and "product" if the source's effect depends on another series, or
        on the target's own past. On a grid, each end's coordinates follow. `attrs` has the
        `placebo_spread`, and whether the q-values are `trusted`.

    Examples
    --------
    >>> import numpy, dask_cgp as cgp
    >>> series = numpy.random.default_rng(0).normal(size=(1000, 4))
    >>> series[1:, 2] += abs(series[:-1, 0])
    >>> links = cgp.nonlinear_links(cgp.fit(series, lags=1, factors=0), series, fdr=0.001)
    >>> links[["source", "target", "kind"]].values.tolist()
    [[0, 2, 'size']]
    """
    check_number("fdr", fdr, 0.0, 1.0)
    tests = LinearRows.of(Retest.of(model, data, reading)).tests()
    found = tests[tests["q_value"] <= fdr].sort_values("z", ascending=False, kind="stable")
    columns = {name: found[name].to_numpy() for name in ("z", "q_value", "kind")}
    table = labelled_pairs(model, found["source"].to_numpy(), found["target"].to_numpy(), columns)
    if details:
        partners = np.array([*model["node"].values.tolist(), None], object)[found["partner"]]
        table = table.assign(lag=found["lag"].to_numpy(), partner=pd.Series(partners, dtype=object))
    table.attrs = tests.attrs
    return table


@dataclass(frozen=True)
class LinkShape:
    """One link at each step, in the data's units, about the series' levels."""

    lag: int
    kind: str
    source: Floats
    effect: Floats  # the target, less what all its other linear terms explain
    partner: Any = None  # the label of a product's other series
    partner_values: Floats | None = None


@dataclass(frozen=True)
class LinearRows:
    """Each target's regression on the model's terms, its own past and any factors."""

    retest: Retest
    rows: Rows
    held: csr_array

    @classmethod
    def of(cls, retest: Retest) -> Self:
        search, estimate = retest.search, retest.estimate
        always = search.tested.penalty(search.problem, retest.constraints(retest.prepared))
        held = csr_array(abs(estimate.free_coefs(search.problem)) + always.reductions)
        return cls(retest, search.problem.series_rows(estimate.later_dynamics), held)

    def tests(self) -> pd.DataFrame:
        """Return the pairs that were tested, by their nodes' positions in the model."""
        problem, used = self.retest.search.problem, self.retest.used
        order, constraints = nodes_by_carry(problem), self.retest.constraints(self.retest.prepared)
        placebo = placebo_check(self._weighted, order, self.held, problem.steps, of_sizes=True)
        allowed = Request(EstimatorOptions(), constraints).penalty(np.ones(problem.nodes))
        rows = replace(self._weighted, solves=TESTS_IN_SOLVES, reads_all=True)
        table = self._table(
            nonlinear_tests(rows, self.held, allowed, self._scope(placebo.corrections))
        )
        if len(short := table["target"][table["source"] < 0]):
            names = listing(self.retest.passes.panel.names(self.retest.prepared.nodes.used[short]))
            warn(f"{counted(len(short), 'node')} ({names}) had too few steps to test links into.")
        table = table[table["source"] >= 0]
        ends = {end: np.append(used, -1)[table[end]] for end in ("target", "source", "partner")}
        table = table.assign(**ends, q_value=q_values(table["z"].to_numpy(), constraints.pairs))
        table.attrs = placebo.report(problem.steps)
        return table

    def shape(self, source: Any, target: Any) -> LinkShape:
        """Return a pair at the lag of its best term, or else at lag 1."""
        model, used, problem = self.retest.model, self.retest.used, self.retest.search.problem
        ends = node_positions([source, target], model, "the link")
        if not np.isin(ends, used).all() or ends[0] == ends[1]:
            raise InputError("A link needs two different nodes that the fit used.")
        (cause, effect), scale, layout = (
            np.searchsorted(used, ends),
            self.retest.scale,
            columns_of(problem),
        )
        ones, row = np.ones(problem.nodes), np.array([effect])
        allowed = Request(EstimatorOptions(), self.retest.constraints(self.retest.prepared))
        rows, held = self._weighted.only(row), self.held[row]
        table = self._table(
            nonlinear_tests(rows, held, allowed.penalty(ones)[row], self._scope(ones))
        )
        best = table[table["source"] == cause][["lag", "kind", "partner"]].to_numpy()
        lag, kind, partner = best[0] if len(best) else (1, "", -1)
        columns = layout.at([lag, 1], [cause, max(partner, 0)])
        plain = self.rows.only(row)
        (own, other, left), *_ = plain.map("Drawing a link", _partial_residuals, held, columns)
        found = LinkShape(lag, kind, own * scale[cause], left * scale[effect])
        if partner < 0:
            return found
        name = model["node"].values[used[partner]]
        return replace(found, partner=name, partner_values=other * scale[partner])

    @cached_property
    def _weighted(self) -> Rows:
        problem = self.retest.search.problem
        coefs = self.retest.estimate.free_coefs(problem)
        roots = volatility_weights(self.rows, nodes_by_carry(problem), coefs, problem.steps)
        return self.rows if roots is None else self.rows.weighted(roots)

    def _scope(self, corrections: Floats) -> Scope:
        search = self.retest.search
        lags = sum(delay <= SHAPED_LAGS for delay in search.tested.delays)
        return Scope(columns_of(search.problem), min(lags, search.problem.lags), corrections)

    @staticmethod
    def _table(tests: Floats) -> pd.DataFrame:
        table = pd.DataFrame(tests.T, columns=FIELDS).astype(dict.fromkeys(FIELDS[:-1], int))
        return table.assign(kind=np.array(KINDS, object)[table["kind"]])


def _partial_residuals(series: WideDesign, targets: Ints, held: csr_array, shown: Ints) -> Floats:
    """Return the two columns that are shown, and the residual with the first one's part left in."""
    columns, steps = np.union1d(held.indices, shown), series.counted(targets)[0]
    *terms, target = series.columns(targets[0], columns)[:, steps]
    places, values = np.searchsorted(columns, shown), np.array(terms)
    weights = np.linalg.lstsq(values.T, target)[0]
    weights[places[0]] = 0.0
    return np.vstack([values[places], target - weights @ values])
