"""How much of one node's effect on another runs through given nodes, and along which paths."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from scipy import signal, special

from dask_cgp.analysis.forecasting import LONGEST_HORIZON
from dask_cgp.analysis.shocks import effects_of, spread_of, uncertainty_of, used_nodes
from dask_cgp.domains import check_number, check_whole
from dask_cgp.errors import InputError, listing
from dask_cgp.model import check_model, dynamics_of, random_walks_of
from dask_cgp.numerics import propagation
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.graph_filters import Dynamics, filter_columns
from dask_cgp.stored import StoredModel

PARTS = ("total", "mediated", "direct")
# Time: paths are traced among so many nodes, those that pass most on; and of each length, so many
# of the most promising are taken further.
MOST_PASSING, MOST_OPEN_PATHS = 200, 50


def mediation(
    model: xr.Dataset,
    source: Hashable,
    target: Hashable,
    *,
    through: Hashable | list[Any] | None = None,
    steps: int = 12,
    level: float | None = 0.95,
) -> xr.Dataset:
    """Split the effect of a unit shock to `source` on `target` by whether it passes given nodes.

    The total is `impulse_response` without data: it follows the model's edges. The direct part is
    what arrives if the nodes in `through` are kept from moving, and the rest is mediated by them.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    source, target : label
        The node that is shocked at step 0, and the one whose response is split.
    through : label or list of labels, optional
        The mediators. By default, all other nodes.
    steps : int, default 12
        The last step of the response.
    level : float or None, default 0.95
        The intervals' coverage. They are as rough as those of `impulse_response`, and have no width
        for a simulated model. None leaves them out.

    Returns
    -------
    xarray.Dataset
        `total`, `mediated` and `direct`, by `step` from 0, in the target's units; and for each its
        band, as in `mediated_lower` and `mediated_upper`.

    Examples
    --------
    >>> import numpy, dask_cgp as cgp
    >>> series = numpy.random.default_rng(0).normal(size=(5000, 3))
    >>> series[1:, 1] += 0.5 * series[:-1, 0]
    >>> series[1:, 2] += 0.8 * series[:-1, 1] + 0.3 * series[:-1, 0]
    >>> parts = cgp.mediation(cgp.fit(series, lags=1), 0, 2, through=[1], steps=2)
    >>> abs(parts[["direct", "mediated"]].to_array()).round(1).values.tolist()
    [[0.0, 0.3, 0.0], [0.0, 0.0, 0.4]]
    """
    first, last = _ends(model, source, target, steps)
    others: Ints = np.setdiff1d(np.arange(model.sizes["node"]), [first, last])
    if through is not None:
        others = used_nodes(model, through if isinstance(through, list) else [through], "through")
        if not len(others) or np.isin([first, last], others).any():
            raise InputError(
                "through must name one node or more, other than the source and the target."
            )
    shock = (np.arange(model.sizes["node"]) == first)[:, None] * 1.0
    summed = random_walks_of(model) * 1

    def respond(dynamics: Dynamics, shocks: Floats) -> Floats:
        both = dynamics, _Blocked.of(dynamics, others)
        total, direct = (effects_of(own, shocks, steps, summed)[:, last, 0] for own in both)
        return np.array([total, total - direct, direct])

    effects = respond(dynamics_of(model), shock)
    variables = dict(zip(PARTS, effects, strict=True))
    if level is not None:
        check_number("level", level, 0.01, 0.9999)
        spreads = np.zeros(effects.shape)
        if StoredModel(model).is_fitted:
            uncertainty, unshrunk, scale = uncertainty_of(model)
            shock = shock / scale[first]
            total, direct = (
                own.of_any_edge(shock, steps + 1, summed)[:, last, 0]
                for own in (
                    uncertainty,
                    uncertainty.under(_Blocked.of(uncertainty.dynamics, others), others),
                )
            )
            least = np.array([total, total - direct, direct])
            spreads = scale[last] * spread_of(uncertainty, unshrunk, respond, shock, least)
        for name, own, reach in zip(
            PARTS, effects, special.ndtri((1 + level) / 2) * spreads, strict=True
        ):
            variables |= {f"{name}_lower": own - reach, f"{name}_upper": own + reach}
    names = model["node"].values
    coords = {"step": np.arange(steps + 1), "source": names[first], "target": names[last]}
    attrs = {"through": "all other nodes" if through is None else listing(names[others])}
    attrs_with_level = attrs if level is None else attrs | {"level": level}
    return xr.Dataset(
        {name: ("step", own) for name, own in variables.items()}, coords, attrs_with_level
    )


def main_paths(
    model: xr.Dataset, source: Hashable, target: Hashable, steps: int
) -> list[tuple[list[int], float]]:
    """List paths, as positions, with their parts of the summed response. The largest is first.

    A path visits no node twice, but the effect may linger at each, by that node's own lags. What
    passes through the factors is left out.
    """
    (first, last), dynamics = _ends(model, source, target, steps), dynamics_of(model)
    shock = (np.arange(dynamics.nodes) == first)[:, None] * 1.0
    arrived = np.array(list(propagation.responses(dynamics, shock, steps)))[..., 0]
    # What a unit at each node and step adds to the target's summed response.
    onward = propagation.effects_on(dynamics, last, steps + 1)
    onward = np.pad(onward, ((0, steps + 1 - len(onward)), (0, 0))).cumsum(axis=0)
    is_walk = random_walks_of(model)[last]
    onward = (onward.cumsum(axis=0) if is_walk else onward)[::-1]
    passing = np.abs(arrived * onward).sum(axis=0)
    passing[[first, last]] = np.inf
    nodes = np.argsort(-passing, kind="stable")[: min(np.count_nonzero(passing), MOST_PASSING)]
    filters = np.array([own[nodes].toarray() for own in filter_columns(dynamics, nodes)])

    def lingering(pushes: Floats, place: int) -> Floats:
        return signal.lfilter([1], [1, *-filters[1:, place, place]], pushes)

    start, end = (nodes.tolist().index(own) for own in (first, last))
    found, open_paths = [], [([start], lingering(1.0 * (np.arange(steps + 1) == 0), start))]
    while open_paths:
        longer = []
        for path, response in open_paths:
            pushes = signal.convolve(filters[:, :, path[-1]], response[:, None], method="direct")[
                : steps + 1
            ]
            for place in np.setdiff1d(np.flatnonzero(pushes.any(axis=0)), path).tolist():
                promise = abs(pushes[:, place] @ onward[:, nodes[place]])
                longer.append((promise, [*path, place], pushes[:, place]))
        kept = sorted(longer, key=lambda own: (own[1][-1] != end, -own[0]))[
            : len(open_paths) + MOST_OPEN_PATHS
        ]
        paths = [(path, lingering(pushes, path[-1])) for _, path, pushes in kept]
        for path, response in (own for own in paths if own[0][-1] == end):
            found.append(
                (nodes[path].tolist(), float((response.cumsum() if is_walk else response).sum()))
            )
        open_paths = [own for own in paths if own[0][-1] != end][:MOST_OPEN_PATHS]
    return sorted(found, key=lambda own: -abs(own[1]))


def _ends(model: xr.Dataset, source: Hashable, target: Hashable, steps: int) -> tuple[int, int]:
    check_model(model)
    check_whole("steps", steps, 1, LONGEST_HORIZON)
    (first,), (last,) = used_nodes(model, [source], "source"), used_nodes(model, [target], "target")
    if first == last:
        raise InputError("source and target must be two different nodes.")
    return int(first), int(last)


@dataclass(frozen=True)
class _Blocked(Dynamics):
    """A process in which nothing moves some nodes. It can only be run forwards."""

    blocked: Ints = field(default_factory=lambda: np.empty(0, int))

    @classmethod
    def of(cls, dynamics: Dynamics, nodes: Ints) -> "_Blocked":
        return cls(dynamics.matrices, dynamics.c, dynamics.free, nodes)

    def step(self, past: Any) -> Floats:
        total = super().step(past)
        total[self.blocked] = 0.0
        return total
