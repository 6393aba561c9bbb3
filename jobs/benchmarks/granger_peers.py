"""Other tools' edges at the same false discovery rate, each with up to five lags."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

Edges = set[tuple[Any, Any]]  # (source, target)
FDR, LAGS = 0.05, 5
# PCMCI runs a regression for each pair, lag and set of conditions.
MOST_PCMCI_NODES = 50


def pcmci(values: np.ndarray) -> Edges | None:
    """Return the edges of tigramite's PCMCI with partial correlations, or None if too large."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    if values.shape[1] > MOST_PCMCI_NODES:
        return None
    search = PCMCI(DataFrame(values), ParCorr())
    p = search.run_pcmci(tau_min=1, tau_max=LAGS, pc_alpha=0.05)["p_matrix"][:, :, 1:]
    return _discoveries(1 - (1 - p.min(axis=2)) ** LAGS)


def pcmci_plus(values: np.ndarray) -> Edges | None:
    """Return the links of PCMCI+ at its default level. Undirected ones go both ways."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    if values.shape[1] > MOST_PCMCI_NODES:
        return None
    graph = PCMCI(DataFrame(values), ParCorr()).run_pcmciplus(tau_max=LAGS, pc_alpha=0.01)["graph"]
    sources, targets = np.nonzero(np.isin(graph, ["-->", "o-o", "x-x"]).any(axis=2))
    return {(s, t) for s, t in zip(sources.tolist(), targets.tolist(), strict=True) if s != t}


def statsmodels_var(values: np.ndarray) -> Edges | None:
    """Return the edges of Wald tests in statsmodels' VAR, or None if the steps are too few.

    Its own test forms the covariance of all coefficients, so this takes each pair's block of that.
    """
    from statsmodels.tsa.api import VAR

    steps, nodes = values.shape
    if not (most := min(LAGS, (steps - nodes - 2) // (nodes + 1))) > 0:
        return None
    fit = VAR(values).fit(max(VAR(values).select_order(most).aic, 1))
    inverse, p = np.linalg.pinv(fit.endog_lagged.T @ fit.endog_lagged), np.empty((nodes, nodes))
    for source in range(nodes):
        own = 1 + source + nodes * np.arange(fit.k_ar)
        wald = np.einsum(
            "lt,lt->t", fit.params[own], np.linalg.solve(inverse[np.ix_(own, own)], fit.params[own])
        )
        p[source] = stats.f.sf(wald / np.diag(fit.sigma_u) / fit.k_ar, fit.k_ar, fit.df_resid)
    return _discoveries(p)


def _discoveries(p: np.ndarray) -> Edges:
    sources, targets = np.nonzero(~np.eye(len(p), dtype=bool))
    found = stats.false_discovery_control(np.nan_to_num(p[sources, targets], nan=1.0)) <= FDR
    return set(zip(sources[found].tolist(), targets[found].tolist(), strict=True))


PEERS: dict[str, Callable[[np.ndarray], Edges | None]] = {
    "PCMCI": pcmci,
    "statsmodels": statsmodels_var,
}
