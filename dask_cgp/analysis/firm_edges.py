"""The doubts that a model holds about its edges, in words."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

from dask_cgp.errors import counted
from dask_cgp.model import Doubt, pairs_of
from dask_cgp.numerics.significance import LEVEL
from dask_cgp.stored import StoredModel

Pairs: TypeAlias = Mapping[str, np.ndarray]  # as `pairs_of` returns them

WORDS = {
    Doubt.STAND_INS: "another series would do as well",
    Doubt.COMMON_CAUSE: "a common cause could explain it",
    Doubt.BORROWED: "its source moves with a stronger source",
    Doubt.LIKE_MOST: "no stronger than the many edges in doubt here",
    Doubt.ONE_PERIOD: "seen in one half of the record only",
    Doubt.FEW_STEPS: "it rests on a few steps",
    Doubt.RUNS_DIFFER: "it differs between runs, and its mean over them is unsure",
}
CHANCE, UNTRUSTED = "it could be chance", "its test cannot be trusted"
UNTESTED, UNEXAMINED = "not tested by this method", "not examined: fit again"
UNKNOWN = "a doubt that only a later release can name"


def why_unexamined(model: xr.Dataset) -> str:
    """Return why a model knows nothing of doubts, and the way out; or nothing."""
    if not StoredModel(model).has_tests:
        return (
            f'method {model.attrs["method"]!r} does not test its edges. Fit with method="refined".'
        )
    if not StoredModel(model).has_doubts:
        return "this model is from a release that looked for no doubts. Fit it again."
    return ""


def doubts_in_words(model: xr.Dataset, pairs: Pairs) -> np.ndarray:
    """Return the doubts about each of these edges, joined by semicolons."""
    if not StoredModel(model).has_tests:
        return np.full(len(pairs["lag"]), UNTESTED, object)
    words = np.full(len(pairs["lag"]), UNEXAMINED, object)
    if StoredModel(model).has_doubts:
        known = dict(
            zip(_keys(model, model, "doubted_"), model["doubted_for"].values.tolist(), strict=True)
        )
        kinds, kind = np.unique(
            [known.get(key, 0) for key in _keys(model, pairs)], return_inverse=True
        )
        always = [] if model.attrs["trusted"] else [UNTRUSTED]
        texts = ("; ".join([*always, *_in_words(int(own))]) for own in kinds)
        words = np.array(list(texts), object)[kind]
    words[~(pairs["q_value"] <= LEVEL)] = CHANCE
    return words


def _in_words(bits: int) -> list[str]:
    """A later release may store doubts that this one does not know. They count all the same."""
    known = [words for doubt, words in WORDS.items() if bits & doubt]
    return known + [UNKNOWN] * bool(bits & ~sum(map(int, WORDS)))


def doubt_counts(model: xr.Dataset) -> tuple[int, int, list[tuple[str, int]]]:
    """Count the edges that pass at the usual rate, the firm ones, and those with each doubt."""
    words = doubts_in_words(model, pairs_of(model))
    words = words[words != CHANCE]
    doubts = Counter(doubt for text in words if text for doubt in text.split("; "))
    return len(words), int((words == "").sum()), doubts.most_common()


def passing_in_words(doubts: np.ndarray) -> str:
    """Say how many of the edges with these doubts can be believed, and how to list those."""
    passing, firm = (doubts != CHANCE).sum(), (doubts == "").sum()
    rate = f"{passing:,} at a false discovery rate of {LEVEL:.0%} (--fdr {LEVEL})"
    firm_ones = "" if UNEXAMINED in doubts else f"; {firm:,} firm (--firm)"
    return f"{counted(len(doubts), 'edge')}: {rate}{firm_ones}."


def stand_in_positions(model: xr.Dataset, pairs: Pairs) -> list[list[int]]:
    """Return the nodes that would do as well as each of these edges' sources."""
    found = defaultdict(list)
    if "stand_in_node" in model:
        nodes = model["stand_in_node"].values.tolist()
        for key, node in zip(_keys(model, model, "stand_in_"), nodes, strict=True):
            found[key].append(node)
    return [found.get(key, []) for key in _keys(model, pairs)]


def stand_ins_of(model: xr.Dataset, pairs: Pairs) -> np.ndarray:
    """Return `stand_in_positions` as tuples of labels."""
    labels = model.indexes["node"].tolist()
    sets = (tuple(labels[node] for node in own) for own in stand_in_positions(model, pairs))
    return np.fromiter(sets, object, len(pairs["source"]))


def _keys(model: xr.Dataset, table: xr.Dataset | Pairs, prefix: str = "") -> list[int]:
    target, source = (np.asarray(table[prefix + end], np.int64) for end in ("target", "source"))
    return (target * model.sizes["node"] + source).tolist()
