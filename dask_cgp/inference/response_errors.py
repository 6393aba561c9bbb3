"""Standard errors of impulse responses, from draws of the weights about their estimates.

Weights of one row are correlated as their regressors are, which a run of the model itself shows.
Different rows count as independent. An edge that the model lacks is not known to be absent either.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal, sparse
from scipy.sparse import csr_array

from dask_cgp.numerics import propagation
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.graph_filters import Dynamics, FreeTerms, coefficient_table
from dask_cgp.numerics.moments.time_blocks import TimeBlock
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.term_columns import Columns

DRAWS, BURN_IN, RUN_VALUES = 200, 200, 2**23
# A draw is taken this much of the way, and scaled up: the delta method, by finite differences.
NUDGE = 1e-4


@dataclass(frozen=True)
class Uncertainty:
    """A process in standardised units, and what is known of its weights."""

    dynamics: Dynamics
    noise: Floats
    precisions: Floats  # of each node's shocks, given the others'
    steps: int  # that it was fitted on
    errors: csr_array | None  # of the terms of `as_rows`, where they were tested
    crowding: float  # what shared shocks, which the run lacks, multiply a weight's error by
    missed: float | None  # the share of `of_any_edge` that absent edges likely add, if it is known

    def variances(self, respond: Callable[[Dynamics], Floats]) -> Floats:
        centre = respond(self.dynamics)
        squares = (((respond(drawn) - centre) / NUDGE) ** 2 for drawn in self._draws())
        return sum(squares, np.zeros(centre.shape)) / DRAWS

    def of_any_edge(self, shocks: Floats, length: int, summed: Ints) -> Floats:
        """Return the (step, node, shock) variances if every edge were fitted, at each lag.

        A weight's variance is then its target's noise times its source's precision, over the steps.
        That overlooks how errors at neighbouring lags cancel. So it is cut to what a fit of any
        order would give (Lutkepohl 2005, New Introduction to Multiple Time Series Analysis, 15.4).
        """
        responses = propagation.responses(self.dynamics, shocks, length - 1)
        reached = np.array([self.precisions @ own**2 for own in responses])
        at_any_lag = signal.lfilter(np.ones(self.dynamics.lags), 1, reached, axis=0)
        errors = propagation.error_variances(self.dynamics, self.noise, None, length, summed)
        passed_on = np.diff(errors, axis=0, prepend=0)[:, :, None]
        total = signal.fftconvolve(passed_on, at_any_lag[:, None], axes=0)[: length - 1]
        total = total.clip(0, errors[:-1, :, None] * reached[0])
        return np.pad(total, ((1, 0), (0, 0), (0, 0))) / self.steps

    def under(self, dynamics: Dynamics, blocked: Ints) -> "Uncertainty":
        """Return it for a process in which some nodes do not move."""
        return replace(
            self, dynamics=dynamics, noise=self.noise * ~np.isin(range(len(self.noise)), blocked)
        )

    def _draws(self) -> Iterator[Dynamics]:
        dynamics, rng = self.dynamics, np.random.default_rng(0)
        coefs, block = as_rows(dynamics), self._run(rng)
        spread = self._row_factors(coefs, block)
        c_spread = self._c_factor(block)
        for _ in range(DRAWS):
            drawn = coefs.copy()
            drawn.data += NUDGE * spread @ rng.standard_normal(coefs.nnz)
            own = from_rows(drawn, dynamics)
            if dynamics.c is not None and len(c_spread):
                move = coefficient_table(
                    len(dynamics.c), c_spread @ rng.standard_normal(len(c_spread))
                )
                move[0] = 0.0
                own = replace(own, c=dynamics.c + NUDGE * move)
            yield own

    def _run(self, rng: np.random.Generator) -> TimeBlock:
        nodes, lags = self.dynamics.nodes, self.dynamics.lags
        length = int(np.clip(RUN_VALUES // nodes, 500, 4000)) + lags
        shocks = rng.standard_normal((BURN_IN + length, nodes)) * np.sqrt(self.noise)
        run = propagation.continued(self.dynamics, np.zeros((lags, nodes)), len(shocks), shocks)
        return TimeBlock(np.array(list(run))[BURN_IN:].T.copy(), np.arange(lags, length))

    def _row_factors(self, coefs: csr_array, block: TimeBlock) -> csr_array:
        """Return F, with `F F'` the covariance of all the weights."""
        dynamics, factors = self.dynamics, []
        sources = block.sources_and_targets(_factors(dynamics), None)[0]
        rms = np.ones((dynamics.lags, len(sources)))
        design = WideDesign.on_the_past(sources, sources, [block], rms)
        for row in range(dynamics.nodes):
            columns = coefs.indices[slice(*coefs.indptr[row : row + 2])]
            sizes, axes = np.linalg.eigh(design.moments(row, columns)[:-1, :-1])
            factor = axes * np.sqrt(self.noise[row] / self.steps / sizes.clip(1e-10))
            if self.errors is not None and len(columns):
                tested = self.errors[np.full(len(columns), row), columns]
                ratios = np.where(tested > 0, tested / np.linalg.norm(factor, axis=1), 1.0)
                if (_columns(dynamics).split(columns)[1] >= dynamics.nodes).any():
                    # Errors in a factor's loading and in its nodes' weights cancel, and still must.
                    ratios[:] = max(np.median(ratios), self.crowding)
                factor *= ratios[:, None]
            factors.append(factor)
        return csr_array(sparse.block_diag(list(map(sparse.coo_array, factors))))

    def _c_factor(self, block: TimeBlock) -> Floats:
        if self.dynamics.c is None or len(self.dynamics.c) == 1:
            return np.empty((0, 0))
        given = self.dynamics.matrices[0], self.noise.clip(1e-300) ** -0.5, len(self.dynamics.c)
        information = block.pooled_terms(*given).sum(axis=0)[3:, 3:] * self.steps / len(block.steps)
        sizes, axes = np.linalg.eigh(information + np.eye(len(information)))
        return axes / np.sqrt(sizes)


def _factors(dynamics: Dynamics) -> Floats:
    return dynamics.free.factors if dynamics.free else np.zeros((0, dynamics.nodes))


def _columns(dynamics: Dynamics) -> Columns:
    return Columns(dynamics.lags, dynamics.nodes, len(_factors(dynamics)))


def as_rows(dynamics: Dynamics) -> csr_array:
    """Return every weight but c, as (target, lag x source)."""
    coefs = _columns(dynamics).stacked(list(dynamics.matrices))
    return coefs + dynamics.free.laid_out(_columns(dynamics)) if dynamics.free else coefs


def from_rows(coefs: csr_array, like: Dynamics) -> Dynamics:
    """Undo `as_rows`."""
    nodes, lags = like.nodes, range(1, len(like.matrices) + 1)
    matrices = [_columns(like).among_nodes(coefs, lag) for lag in lags]
    if like.free is None:
        return Dynamics(matrices, like.c)
    rest = csr_array(
        (coefs.data * (coefs.indices >= nodes), coefs.indices, coefs.indptr), coefs.shape
    )
    return Dynamics(matrices, like.c, FreeTerms(rest, like.free.factors))
