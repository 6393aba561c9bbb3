"""What differs between two models' lists of edges, and whether the data do too."""

from collections import defaultdict
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from dask_cgp.analysis.firm_edges import WORDS
from dask_cgp.analysis.graph import edges
from dask_cgp.model import Doubt
from dask_cgp.numerics.arrays import Flags
from dask_cgp.numerics.significance import LEVEL, bonferroni
from dask_cgp.prepare.dimensions import node_identities

Pair: TypeAlias = tuple[Any, Any]
REAL, DRIFT, STAND_IN, UNTESTED = "beyond chance", "drift", "stand-in", "not tested"


def changes(
    before: xr.Dataset, after: xr.Dataset, *, fdr: float | None = None, details: bool = False
) -> pd.DataFrame:
    """List the edges that appeared, vanished or changed sign between two models.

    Most such changes are none in the data: an edge near the threshold drifts across it, or passes
    to a series that would do as well. `details` tells those apart. The data may overlap.

    Parameters
    ----------
    before, after : xarray.Dataset
        The models. Their nodes are matched by label or, on a grid, by coordinates.
    fdr : float, optional
        Keep only the edges found at this false discovery rate. Both models must have q-values.
    details : bool, default False
        Append the `cause` of each change, and put those that are beyond chance first.

    Returns
    -------
    pandas.DataFrame
        A row per edge, largest change first: `source`, `target`, `change` ("appeared", "vanished"
        or "changed sign"), `weight_before` and `weight_after`. An absent edge has weight 0.
        The `cause` is "beyond chance", "drift" or "stand-in"; without q-values, "not tested".

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> cgp.changes(model, model.assign(weight=-model["weight"]))["change"].unique().tolist()
    ['changed sign']
    """
    old, new = (_by_pair(model, fdr) for model in (before, after))
    weights = [{pair: edge.weight for pair, edge in own.items()} for own in (old, new)]
    pairs = [pair for pair in old | new if weights[0].get(pair, 0) * weights[1].get(pair, 0) <= 0]
    table = pd.DataFrame(
        {end: [pair[place] for pair in pairs] for place, end in enumerate(("source", "target"))}
    )
    was, now = (np.array([own.get(pair, 0.0) for pair in pairs]) for own in weights)
    table["change"] = np.select([was == 0, now == 0], ["appeared", "vanished"], "changed sign")
    table, real = table.assign(weight_before=was, weight_after=now), np.zeros(len(pairs), bool)
    if details:
        table["cause"] = UNTESTED
        if "q_value" in before and "q_value" in after:
            # What sets in or ends within a window is diluted in its z, but shows in its halves.
            passing = [(new.get(p) or old[p]).doubt == WORDS[Doubt.ONE_PERIOD] for p in pairs]
            causes = np.where(_moved(before, after, pairs) | np.array(passing, bool), REAL, DRIFT)
            table["cause"] = np.where(_passed_on(old, new, pairs), STAND_IN, causes)
        real = (table["cause"] == REAL).to_numpy()
    return table.iloc[np.lexsort((-np.abs(now - was), ~real))].reset_index(drop=True)


def _by_pair(model: xr.Dataset, fdr: float | None) -> dict[Pair, Any]:
    """Return the edges, with their ends and stand-ins named so as to match another model's."""
    table = edges(model, fdr, details=True)
    name = dict(zip(model.indexes["node"], node_identities(model), strict=True))
    table["stand_ins"] = [{name[node] for node in own} for own in table["stand_ins"]]
    return {(name[edge.source], name[edge.target]): edge for edge in table.itertuples()}


def _moved(before: xr.Dataset, after: xr.Dataset, pairs: list[Pair]) -> Flags:
    """Flag the pairs whose z moved further than any would by chance.

    How far that is depends on how much the data overlap, so it is read off the edges that both
    models have. One that a model lacks is taken to have just missed its list.
    """
    models, scores = (before, after), []
    old, new = ({pair: edge.z for pair, edge in _by_pair(m, None).items()} for m in models)
    moves = [abs(new[pair] - old[pair]) for pair in old.keys() & new.keys()]
    # Too few have no tail to go by, and separate data are the worst case.
    spread = (
        np.quantile(moves, 1 - LEVEL, method="lower") / bonferroni(1)
        if len(moves) * LEVEL >= 1
        else np.sqrt(2)
    )
    for model, own, other in zip(models, (old, new), (new, old), strict=True):
        listed, nodes = int((model["q_value"] <= LEVEL).sum()), model.sizes["node"]
        bar = -special.ndtri(LEVEL * (listed + 1) / nodes**2 / 2)
        missed = (np.sign(z := other.get(pair, 0.0)) * min(abs(z), bar) for pair in pairs)
        scores.append([own.get(pair, z) for pair, z in zip(pairs, missed, strict=True)])
    # A z also moves with the terms that it is tested beside, however much the data overlap.
    return np.abs(np.subtract(scores[0], scores[1])) > bonferroni(len(pairs)) * max(spread, 1.0)


def _passed_on(old: dict[Pair, Any], new: dict[Pair, Any], pairs: list[Pair]) -> Flags:
    """Flag the edges that share a source or a stand-in with one that only the other list has."""
    sources: list[dict[Any, set[Any]]] = [defaultdict(set), defaultdict(set)]
    for found, own, other in zip(sources, (old, new), (new, old), strict=True):
        for source, target in own.keys() - other.keys():
            found[target] |= {source, *own[source, target].stand_ins}

    def is_passed_on(pair: Pair) -> bool:
        edge, others = (old[pair], sources[1]) if pair in old else (new[pair], sources[0])
        return not others[pair[1]].isdisjoint({pair[0], *edge.stand_ins})

    return np.array(list(map(is_passed_on, pairs)), bool)
