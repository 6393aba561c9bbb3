"""The generalised forecast-error variance decomposition, and the spillovers that it gives.

    share[i, j]  is in proportion to  sum_h (Phi_h Sigma)[i, j]^2 / Sigma[j, j]

Phi_h is the response after h steps (Pesaran and Shin 1998; Diebold and Yilmaz 2012). Sigma is kept
as a factor of at most as many columns as there are steps, so no sum over j needs an N x N matrix.
"""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import xarray as xr

from dask_cgp.analysis.grids import node_coordinates, pair_coordinates
from dask_cgp.analysis.new_data import ALL_STEPS, Recent
from dask_cgp.domains import check_whole
from dask_cgp.engine.rows import lazy_columns
from dask_cgp.errors import ChoiceWarning, warn
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.model import random_walks_of
from dask_cgp.numerics import propagation
from dask_cgp.numerics.arrays import Flags, Floats
from dask_cgp.numerics.graph_filters import Dynamics
from dask_cgp.numerics.significance import STEPS_PER_SEARCH

LONGEST_HORIZON = 1000
MOST_EAGER_NODES, MOST_VALUES, COLUMNS_AT_ONCE = 2048, 2**27, 64
NOTABLE_CHANCE = 10.0  # percent
USUAL_ORDER = 4  # Diebold and Yilmaz's


def connectedness(
    model: xr.Dataset, data: Data, *, steps: int = 10, **reading: Unpack[ReadKeywords]
) -> xr.Dataset:
    """Say what share of each node's forecast error comes from shocks to each other node.

    This is Diebold and Yilmaz's (2012) measure. Shocks are not orthogonalised, so the order of the
    nodes does not matter. Their covariance is that of the residuals on the data's last 16 million
    values, or on fewer if the horizon is long.

    Published figures come from a VAR of least squares, which a penalty and long own lags can
    halve. `fit(data, method="lasso_var", lambda1=0, lags=4)` gives that VAR, at the order wanted.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    data : path, URL, Dataset, DataArray, DataFrame, array or list
        Series as `fit` takes them. Nodes are matched to the model's by label.
    steps : int, default 10
        The forecast's horizon.
    **reading
        `variable`, `time`, `trial`, `exog`, `where` and the reading options of `fit`.

    Returns
    -------
    xarray.Dataset
        In percent, and NaN for excluded nodes:

        - `share` (target, source): each row adds up to 100. Past 2,048 nodes it is lazy.
        - `to`, `from_`, `net` (node): what a node gives all others, takes from them, and the
          difference.
        - `total`: the mean of `from_`.

        `attrs["chance"]` is the total that unrelated series would show, on as few steps.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, model = cgp.simulate("kr", nodes=10, steps=500, lags=2)
    >>> cgp.connectedness(model, data)["share"].sum("source").values.round()[:3]
    array([100., 100., 100.])
    """
    check_whole("steps", steps, 1, LONGEST_HORIZON)
    nodes = model.sizes.get("node", 1) if isinstance(model, xr.Dataset) else 1
    roomy = nodes**2 * steps <= MOST_VALUES
    recent = Recent.of(
        model, data, reading, ALL_STEPS if roomy else max(MOST_VALUES // (nodes * steps), 100)
    )
    used, factor = recent.predictor.used, recent.shocks("Spillovers")
    chance = 100 * (used.sum() - 1) / (used.sum() - 1 + (samples := factor.shape[1]))
    if chance > NOTABLE_CHANCE:
        warn(
            f"On {samples:,} steps, {used.sum():,} unrelated series would show a total "
            f"connectedness of {chance:.0f}% by chance. Compare nodes, and not the level."
        )
    # With more steps than that, least squares is the usual choice.
    if model.attrs.get("lambda1") and samples > STEPS_PER_SEARCH * USUAL_ORDER * used.sum():
        warn(
            "This model leaves weak edges out, so its connectedness can be far below the "
            f'classical figure. For that, fit with method="lasso_var", lambda1=0 and, say, '
            f"lags={USUAL_ORDER}.",
            ChoiceWarning,
        )
    factor = (factor - factor.mean(axis=1, keepdims=True)) * used[:, None]
    factor = np.transpose(np.linalg.qr(factor.T, mode="r")) if samples > nodes else factor
    shocks = _Shocks(recent.predictor.dynamics, factor, random_walks_of(model), steps)
    totals, own, given = shocks.sums()
    weights = np.divide(100, totals, out=np.full(nodes, np.nan), where=used)
    share = (
        _shares((shocks, weights), slice(0, nodes))
        if nodes <= MOST_EAGER_NODES
        else lazy_columns(_shares, (shocks, weights), nodes)
    )
    to, taken = 100 * given - weights * own, 100 - weights * own
    figures = {"to": to, "from_": taken, "net": to - taken}
    return xr.Dataset(
        {"share": (("target", "source"), share), "total": np.nanmean(taken)}
        | {name: ("node", values) for name, values in figures.items()},
        node_coordinates(model) | pair_coordinates(model),
        {"steps": steps, "chance": float(chance)},
    )


@dataclass(frozen=True)
class _Shocks:
    dynamics: Dynamics
    factor: Floats  # (node, column): times its transpose, the shocks' covariance
    summed: Flags  # the nodes whose differences were fitted unasked
    steps: int

    @property
    def unit(self) -> Floats:
        return self.factor / np.linalg.norm(self.factor, axis=1, keepdims=True).clip(1e-300)

    def effects(self, shocks: Floats) -> Floats:
        """Return the (step, node, shock) responses, of the values and not their differences."""
        effects = np.array(list(propagation.responses(self.dynamics, shocks, self.steps - 1)))
        effects[:, self.summed] = effects[:, self.summed].cumsum(axis=0)
        return effects

    def sums(self) -> tuple[Floats, Floats, Floats]:
        """Return the table's row sums, its diagonal, and its column sums once rows add up to 1."""
        unit, (nodes, width) = self.unit, self.factor.shape
        effects = np.empty((self.steps, nodes, width))
        for start in range(0, width, COLUMNS_AT_ONCE):
            own = slice(start, start + COLUMNS_AT_ONCE)
            effects[..., own] = self.effects(np.ascontiguousarray(self.factor[:, own]))
        gram = unit.T @ unit
        totals = np.sum([np.einsum("ns,ns->n", own @ gram, own) for own in effects], axis=0)
        diagonal = (np.einsum("hns,ns->hn", effects, unit) ** 2).sum(axis=0)
        effects /= np.sqrt(totals.clip(1e-300))[:, None]
        weighted = sum(effect.T @ effect for effect in effects)
        return totals, diagonal, np.einsum("ns,ns->n", unit @ weighted, unit)


def _shares(given: tuple[_Shocks, Floats], columns: slice) -> Floats:
    shocks, weights = given
    unit, parts = shocks.unit[columns], []
    for start in range(0, len(unit), COLUMNS_AT_ONCE):
        effects = shocks.effects(shocks.factor @ unit[start : start + COLUMNS_AT_ONCE].T)
        parts.append(np.einsum("hns,hns->ns", effects, effects))
    return np.where(np.isnan(weights[columns]), np.nan, weights[:, None] * np.hstack(parts))
