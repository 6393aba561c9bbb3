"""Checks of a fit: convergence, stability, unit roots, a constant sum. Each warns."""

from typing import Any

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.errors import ChoiceWarning, FitWarning, counted, listing, warn
from dask_cgp.estimators.interface import Estimate, own_carry
from dask_cgp.inference.calibration import FEWEST_STEPS_TO_TRUST
from dask_cgp.numerics import unit_roots
from dask_cgp.numerics.transforms import Transform
from dask_cgp.options import FitOptions
from dask_cgp.prepare.last_steps import LastSteps

STOPS: dict[str, tuple[str, type[FitWarning]]] = {
    "iteration limit": (
        "The fit did not converge: its objective was still falling. Raise max_iter or tol.",
        FitWarning,
    ),
    "line search failed": (
        "The fit did not converge: even its shortest step raised the objective. Raise lambda1, or "
        "use fewer lags.",
        FitWarning,
    ),
    "early stopping": (
        "The sweeps were stopped before they converged, as later ones made the graph worse. With "
        "a given lambda3 they go on.",
        ChoiceWarning,
    ),
}
# The sum of unrelated series moves as much as they do together, in variance. Under this share of
# that, it is held constant but for rounding: whole percents that move by three give 0.01.
CONSTANT_SUM = 0.02


def convergence(estimate: Estimate, names: list[Any], tol: float) -> dict[str, Any]:
    short = np.flatnonzero(~(estimate.violation <= tol))
    if short.size:
        warn(
            f"{counted(short.size, 'node')} did not converge to tol={tol:g} "
            f"({listing(names[node] for node in short)}); the largest violation is "
            f"{estimate.violation.max():.1e}. Raise tol or lambda1, or standardize."
        )
    if estimate.stopped in STOPS:
        warn(*STOPS[estimate.stopped])
    stopped = (
        "rows unconverged" if short.size and estimate.stopped == "converged" else estimate.stopped
    )
    return {
        "converged": stopped == "converged",
        "stopped": stopped,
        "unconverged_nodes": short.size,
        "max_violation": float(estimate.violation.max()),
    }


def stability(estimate: Estimate, asked: Transform) -> dict[str, Any]:
    radius = estimate.dynamics.spectral_radius()
    if radius >= 1:
        warn(
            f"The fitted process is explosive (spectral radius {radius:.4g}), so its forecasts "
            f"grow without bound. {_remedy(asked)}; or use fewer lags, or raise lambda1."
        )
    return {"spectral_radius": radius, "stable": radius < 1}


def random_walks(
    problem: LaggedProblem, names: list[Any], options: FitOptions, asked: Transform
) -> dict[str, Any]:
    """Name the nodes that still cannot be told from random walks, as they were fitted."""
    t = unit_roots.dickey_fuller(problem.own_products(), problem.row_steps)
    degree = None if options.detrend is None else options.degree
    walking = unit_roots.random_walks(t, own_carry(problem), degree)
    if found := [names[node] for node in np.flatnonzero(walking)]:
        warn(
            f"{counted(len(found), 'node')} ({listing(found)}) cannot be told from a random walk. "
            f"Edges between random walks are often spurious. {_remedy(asked)}."
        )
    return {"random_walks": len(found)}


def warn_of_constant_sum(steps: LastSteps) -> None:
    moves = np.diff(steps.levels, axis=0)[steps.joined]
    moves = moves[:, np.isfinite(moves).any(axis=0)]
    if len(moves := moves[np.isfinite(moves).all(axis=1)]) < FEWEST_STEPS_TO_TRUST:
        return
    if np.square(moves.sum(axis=1)).sum() < CONSTANT_SUM * np.square(moves).sum():
        warn(
            "The series sum to a constant, as shares of a whole or EEG against the average do. "
            "Each is then a mix of all the others, which makes false edges. Quote only the firm "
            "ones; or fit the amounts behind the shares, or EEG against one electrode."
        )


def _remedy(asked: Transform) -> str:
    if asked.orders.min():
        return "Remove a trend, with detrend="
    return 'Fit the differences instead, with transform="difference"'
