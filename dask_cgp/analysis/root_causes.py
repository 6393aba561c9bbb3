"""Where an incident began, and by which path it spread."""

from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from dask_cgp.analysis.inspection import Inspection
from dask_cgp.analysis.new_data import MOST_RECENT_VALUES
from dask_cgp.errors import InputError, listing, warn
from dask_cgp.inference.origins import unexplained
from dask_cgp.inference.surprises import Surprises
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.numerics.alarms import RATE, SHIFT_STEPS, limits_of, trailing_scores
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.graph_filters import filter_columns
from dask_cgp.numerics.significance import SURE_Z, bonferroni

# Time: paths are traced among so many of the nodes that moved most.
MOST_TRACED = 1000
# A node got its move from a driver that accounts for this share of it, if that is also more than
# the node's own doing. Two or three drivers may divide a move.
LEAST_SHARE = 1 / 3


def root_causes(
    model: xr.Dataset,
    data: Data,
    *,
    start: Any,
    end: Any = None,
    **reading: Unpack[ReadKeywords],
) -> pd.DataFrame:
    """Rank the nodes by how little their drivers explain what they did from `start` to `end`.

    A node is explained by its lagged drivers in the model, and by the nodes that ordinarily move
    with it in the same step. One that sticks or dies in that time has no such excuse.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`, best one of ordinary running.
    data : path, URL, Dataset, DataArray, DataFrame or array
        One run, as `fit` takes it, with a few steps before `start` if there are any. Nodes are
        matched to the model's by label.
    start : label of the data's time
        The incident's first step, or its position if the data have no time. Too early is better
        than too late.
    end : label of the data's time, optional
        Its last step. By default, that of the data.
    **reading
        `variable`, `time`, `trial`, `exog`, `where` and the reading options of `fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each node that the model uses, the likeliest origin first:

        - `node`, and its `score`: what its drivers leave unexplained, in ordinary errors.
        - `moved`: how far it left what its own last value foretold, in ordinary such moves.
        - `time`: the step of its highest score; or, if it only followed, when it first moved.
        - `path`: a list of the nodes by which the move came to it, from an origin to itself. It is
          empty if the node did not clearly move, or its move cannot be traced.
        - `reached`: a list of the other nodes whose paths start at it, in time order.

    Examples
    --------
    >>> import numpy, dask_cgp as cgp
    >>> series = numpy.random.default_rng(0).normal(size=(1010, 3))
    >>> series[1005, 2] += 12
    >>> for source, target in (2, 0), (0, 1):
    ...     series[1:, target] += 0.9 * series[:-1, source]
    >>> model = cgp.fit(series[:1000], lags=1)
    >>> cgp.root_causes(model, series, start=1003)[["node", "time", "reached"]].values[0].tolist()
    [2, 1005, [0, 1]]
    """
    if start is None:
        raise InputError("start is needed: the time at which the incident began.")
    inspection = Inspection.of(model, data, reading).between(start, end)
    predictor, habits = inspection.judge.predictor, inspection.habits
    if (steps := inspection.stop - inspection.start) * len(predictor.used) > MOST_RECENT_VALUES:
        raise InputError(
            f"An incident can span {MOST_RECENT_VALUES // len(predictor.used):,} steps of so many "
            f"nodes, and this has {steps:,}. Give an earlier end= (--end)."
        )
    lead = min(inspection.start, predictor.dynamics.lags)
    found = inspection.surprises(inspection.start - lead, inspection.stop)
    scores = np.maximum(
        unexplained(found[lead:], inspection.judge, habits, np.ones(steps, bool)),
        _failures(found[lead:], inspection),
    )
    _warn_of_weak_evidence(scores, found[lead:], inspection)

    own_z = found.own_errors[lead:] / np.sqrt(inspection.judge.own_past_noise)
    moves = np.max([np.abs(trailing_scores(own_z, n)) for n in (1, *SHIFT_STEPS.values())], axis=0)
    bar, score, moved = max(bonferroni(steps), SURE_Z), scores.max(axis=0), moves.max(axis=0)
    times = np.where(
        moved > np.maximum(score, bar), (moves > bar).argmax(axis=0), scores.argmax(axis=0)
    )
    sizes = np.maximum(moved, score)
    traced = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes > bar), MOST_TRACED)]
    traced = traced[np.lexsort((-score[traced], times[traced]))]
    own_doing = np.where(score > bonferroni(scores.size), score, 0.0)
    paths = _paths(inspection, found, traced, lead + times[traced], own_doing[traced])

    names = model["node"].values.tolist()
    reached: dict[int, list[Any]] = {}
    for node, path in paths.items():
        reached.setdefault(path[0], []).extend([names[node]] * (len(path) > 1))
    table = pd.DataFrame(
        {
            "node": model["node"].values,
            "score": score,
            "moved": moved,
            "time": inspection.labels[inspection.start + times],
            "path": [[names[own] for own in paths.get(node, [])] for node in range(len(names))],
            "reached": [reached.get(node, []) for node in range(len(names))],
        }
    )
    return table[predictor.used].sort_values(
        "score", ascending=False, kind="stable", ignore_index=True
    )


def _failures(found: Surprises, inspection: Inspection) -> Floats:
    """Score nodes that stuck or died in these steps, at the step when they did."""
    habits, scores = inspection.habits, np.zeros(found.errors.shape)
    limits = limits_of(habits.tails, int(inspection.judge.predictor.used.sum()), RATE)
    spells = habits.sizes.in_units(found)[1:]
    for name, lengths, ratios in zip(
        ("stuck", "dead"), (found.still, found.missing), spells, strict=True
    ):
        step, node = np.nonzero(ratios > limits[name])
        began = step + 1 - lengths[step, node]
        # One that was so from the first step of the data did not fail during the incident.
        is_new = (began >= 0) & (inspection.start + began > 0)
        sizes = ratios[step, node] / limits[name] * limits["shock"]
        np.maximum.at(scores, (began[is_new], node[is_new]), sizes[is_new])
    return scores


def _warn_of_weak_evidence(scores: Floats, found: Surprises, inspection: Inspection) -> None:
    predictor = inspection.judge.predictor
    if (
        unjudged := np.isnan(found.errors).all(axis=0) & predictor.used
    ).sum() == predictor.used.sum():
        raise InputError(
            "None of these steps can be judged: each needs a value, and a step before it. Pass "
            "earlier steps too."
        )
    if (unjudged := unjudged & ~scores.any(axis=0)).any():
        warn(
            f"{listing(predictor.names[unjudged])} had no value that could be judged in that time, "
            "so the origin may be among those."
        )
    if scores.max() < bonferroni(scores.size):
        warn("No node did anything that chance would not, so this ranking means little.")


def _paths(
    inspection: Inspection, found: Surprises, nodes: Ints, steps: Ints, scores: Floats
) -> dict[int, list[int]]:
    """Return each node's path. They come in time order, and each can only follow an earlier one.

    Only a node with a score can be an origin.
    """
    if not len(nodes):
        return {}
    habits, dynamics = inspection.habits, inspection.judge.predictor.dynamics
    added = sparse.coo_array((len(nodes),) * 2)  # what each source adds to each target's move
    precision = habits.precision[nodes][:, nodes]
    same_step = sparse.diags_array(-1 / precision.diagonal()) @ precision
    lagged = (own[nodes] for own in filter_columns(dynamics, nodes)[1:])
    for lag, weights in enumerate([same_step, *lagged]):
        entries, table = (
            sparse.tril(weights, -1),
            found.deviations if lag else np.nan_to_num(found.errors),
        )
        then = steps[entries.row] - lag
        effects = entries.data * table[then.clip(0), nodes[entries.col]] * (then >= 0)
        added = added + sparse.coo_array((effects, entries.coords), added.shape)
    moves = found.own_errors[steps, nodes]
    towards = added.toarray() * np.sign(moves)[:, None]
    least = np.maximum(LEAST_SHARE * np.abs(moves), scores * habits.sizes.error[nodes])
    paths: dict[int, list[int]] = {}
    has_path = np.zeros(len(nodes), bool)
    for place, (node, effects) in enumerate(zip(nodes.tolist(), towards, strict=True)):
        source = (effects * has_path).argmax()
        if has_path[source] and effects[source] > least[place]:
            paths[node] = [*paths[nodes[source]], node]
        elif scores[place]:
            paths[node] = [node]
        has_path[place] = node in paths
    return paths
