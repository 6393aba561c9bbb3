"""What is known of the graph before the fit, turned from labels into positions.

That is allowed, forbidden and unpenalised edges, a largest distance, a graph, and duplicate series.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.errors import InputError, listing, warn
from dask_cgp.estimators.interface import Constraints
from dask_cgp.labels import plain_spelling
from dask_cgp.model import check_model
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.solvers.penalties import Mask
from dask_cgp.numerics.sparse_products import rescaled
from dask_cgp.options import FitOptions
from dask_cgp.prepare.dimensions import node_identities
from dask_cgp.prepare.geometry import Geometry
from dask_cgp.prepare.panel import UNLABELLED_SUBSET, Panel
from dask_cgp.prepare.passes import Prepared

ANY = -2
DUPLICATE_TOLERANCE = 1e-11


@dataclass(frozen=True)
class EdgesOf:
    """In place of a list of edges: those that a model was given, among the nodes that are here."""

    model: xr.Dataset
    places: Ints | None = None  # of those nodes in the model, if not by their labels

    def matrix(self, option: str, panel: Panel) -> csr_array:
        model, prefix = self.model, "" if option == "graph" else f"{option}_"
        if (places := panel.places_in(model) if self.places is None else self.places) is None:
            raise InputError(UNLABELLED_SUBSET)
        target, source = (model[prefix + end].values for end in ("target", "source"))
        weights = model["weight"].values if option == "graph" else np.ones(len(target))
        matrix = csr_array((weights, (target, source)), shape=(model.sizes["node"],) * 2)
        return matrix[places][:, places]


class LabelledConstraints:
    """The user's knowledge of all input nodes. Built before the data are read, to fail early."""

    def __init__(self, panel: Panel, options: FitOptions) -> None:
        self._panel, self._options = panel, options
        self._graph = None if options.graph is None else _weighted_graph(options.graph, panel)
        self._forbidden = edge_matrix(options.forbidden, panel, "forbidden")
        self._unpenalized = edge_matrix(options.unpenalized, panel, "unpenalized")
        if (both := self._forbidden.multiply(self._unpenalized).tocoo()).nnz:
            ends = zip(panel.names(both.coords[1]), panel.names(both.coords[0]), strict=True)
            pairs = listing(f"{source} -> {target}" for source, target in ends)
            raise InputError(f"Both forbidden and unpenalized: {pairs}. List each edge once.")
        self._allowed = edge_matrix(options.allowed, panel, "allowed")
        if not (self._allowed.nnz or isinstance(options.allowed, EdgesOf | None)):
            raise InputError("allowed is empty. List the pairs that may be edges, or leave it out.")
        self._geometry = None
        if options.max_distance is not None or options.method == "distance":
            self._geometry = Geometry.of(panel.coords, options.coordinates)

    @cached_property
    def candidates(self) -> float | None:
        """Return how many sources a node may have, where a list or a distance limits them."""
        if self._options.allowed is not None:
            return 1 + self._allowed.nnz / self._allowed.shape[0]
        if self._geometry is None or self._options.max_distance is None:
            return None
        return self._geometry.mean_neighbours(self._options.max_distance)

    def records(self) -> dict[str, tuple[str, Ints]]:
        """Return the given edges as a model's variables, from which its tests can be repeated."""
        given = {
            "allowed": self._allowed,
            "forbidden": self._forbidden,
            "unpenalized": self._unpenalized,
        }
        return {
            f"{name}_{end}": (name, places)
            for name, matrix in given.items()
            for end, places in zip(("target", "source"), matrix.tocoo().coords, strict=True)
            if matrix.nnz
        }

    def mask(self, used: Ints) -> Mask | None:
        """Return which edges among these nodes are allowed, unless all are."""
        forbidden, unpenalized = (m[used][:, used] for m in (self._forbidden, self._unpenalized))
        lists = []
        if self._options.allowed is not None:
            lists.append(self._allowed[used][:, used].maximum(sparse.eye_array(len(used))))
        if self._geometry is not None and (longest := self._options.max_distance) is not None:
            lists.append(self._geometry.of_nodes(used).within(longest))
        if lists:
            listed = lists[0].multiply(lists[-1]).maximum(unpenalized)
            return Mask(csr_array(listed > forbidden, dtype=float), allows=True)
        return Mask(forbidden, allows=False) if forbidden.nnz else None

    def by_position(self, prepared: Prepared, quiet: bool = False) -> Constraints:
        used = prepared.nodes.used
        unpenalized = self._unpenalized[used][:, used]
        if given := self._given_graph(used):
            graph = rescaled(given[0], prepared.nodes.scale[used])
            return Constraints(np.ones(len(used)), unpenalized, None, graph, given[1])
        mask = self.mask(used)
        # Duplicates can share an edge in any proportion, and rounding would decide which.
        firsts = first_duplicates(prepared.problem.fingerprints())
        is_duplicate = firsts != np.arange(len(firsts))
        if is_duplicate.any() and not quiet:
            _warn_of_duplicates(firsts, self._panel.names(used), credited=mask is None)
        # Under a mask, a duplicate may be the only one of its kind that a node is allowed.
        weights, inputs = (
            np.where(is_duplicate & (mask is None), np.inf, 1.0),
            prepared.nodes.inputs,
        )
        return Constraints(
            weights,
            unpenalized,
            mask,
            inputs=inputs.terms if inputs else (),
            is_topology=self._options.allowed is not None,
        )

    def _given_graph(self, used: Ints) -> tuple[csr_array, bool] | None:
        """Return the graph in the data's units, if it is given, and whether its weights are."""
        if self._graph is not None:
            return self._graph[0][used][:, used], self._graph[1]
        if self._geometry is not None and self._options.method == "distance":
            places, options = self._geometry.of_nodes(used), self._options
            return places.distance_graph(options.neighbors, options.length_scale), False
        return None


def _warn_of_duplicates(firsts: np.ndarray, names: Sequence[object], credited: bool) -> None:
    pairs = (f"{names[n]} of {names[first]}" for n, first in enumerate(firsts) if n != first)
    warn(
        f"Some series are copies of others ({listing(pairs)}). Their influence cannot be told "
        f"apart{', and is credited to the first' if credited else ''}."
    )


def edge_matrix(edges: Any, panel: Panel, option: str) -> csr_array:
    """Return ones at `[target, source]`. An end that is None stands for every other node."""
    coords, count = panel.coords, panel.coords.sizes["node"]
    if isinstance(edges, EdgesOf):
        return edges.matrix(option, panel)
    if edges is None:
        return csr_array((count, count))
    source, target = edge_ends(edges, coords, option)
    if ((source == ANY) & (target == ANY)).any():
        raise InputError(f"An edge in {option} has neither a source nor a target. Give it one.")
    named = (source != ANY) & (target != ANY)
    pairs = [np.stack([target[named], source[named]])]
    for row in np.flatnonzero(~named):
        node = max(source[row], target[row])
        ends = [np.full(count - 1, node), np.delete(np.arange(count), node)]
        pairs.append(np.stack(ends if source[row] == ANY else ends[::-1]))
    places = np.hstack(pairs)
    return csr_array((np.ones(places.shape[1]), tuple(places)), shape=(count, count)).sign()


def edge_ends(edges: Any, coords: xr.Dataset, option: str) -> tuple[Ints, Ints]:
    """Return the positions of the sources and of the targets."""
    try:
        if isinstance(edges, pd.DataFrame):
            edges = zip(edges["source"], edges["target"], strict=True)
        pairs = [(pair,) if isinstance(pair, str) else tuple(pair) for pair in edges]
        sources, targets = [s for s, _ in pairs], [t for _, t in pairs]
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{option} must be a list of (source, target) pairs, or a table with those columns."
        ) from None
    ends = node_positions(sources + targets, coords, option)
    return ends[: len(pairs)], ends[len(pairs) :]


def node_positions(wanted: list[Any], coords: xr.Dataset, option: str) -> Ints:
    """Return where these labels are among the nodes, and `ANY` for None."""
    # On a grid, a node goes by its number or by its coordinates. A CSV file spells 7 as "7".
    labels = coords["node"].values.tolist()
    places: dict[Any, int] = {}
    for names in (map(plain_spelling, labels), map(str, labels), node_identities(coords), labels):
        places |= {name: place for place, name in enumerate(names)}

    def place_of(label: Any) -> int:
        if not isinstance(label, tuple) and pd.isna(label):
            return ANY
        return places.get(label, places.get(str(label), places.get(plain_spelling(label), -1)))

    ends = np.array([place_of(label) for label in wanted], int)
    if (ends == -1).any():
        unknown = (label for label, end in zip(wanted, ends, strict=True) if end == -1)
        raise InputError(
            f"{option} names nodes that the data lack: {listing(dict.fromkeys(unknown))}. The "
            f"data have: {listing(labels, most=5)}."
        )
    return ends


def _weighted_graph(graph: Any, panel: Panel) -> tuple[csr_array, bool]:
    """Return `A[target, source]` over all input nodes, and whether it came with weights."""
    coords, count = panel.coords, panel.coords.sizes["node"]
    if isinstance(graph, EdgesOf):
        return _checked(graph.matrix("graph", panel)), True
    if sparse.issparse(graph) or isinstance(graph, np.ndarray):
        if graph.shape != (count, count) or graph.dtype.kind not in "biuf":
            raise InputError(
                f"A graph given as a matrix must be real and {count} x {count}, a row for each "
                f"target; this one is {graph.dtype} of shape {graph.shape}."
            )
        return _checked(csr_array(graph, dtype=float, copy=True)), graph.dtype != bool
    if isinstance(graph, xr.Dataset):
        check_model(graph)
        ends = {
            end: list(node_identities(graph)[graph[end].values]) for end in ("source", "target")
        }
        graph = pd.DataFrame(ends | {"weight": graph["weight"].values})
    if not isinstance(graph, pd.DataFrame) or "weight" not in graph:
        return edge_matrix(graph, panel, "graph"), False
    source, target = edge_ends(graph, coords, "graph")
    if ANY in source or ANY in target or pd.Index(source * count + target).has_duplicates:
        raise InputError("Each edge of graph needs a source and a target, and may appear once.")
    weights = pd.to_numeric(graph["weight"], errors="coerce").to_numpy(float, na_value=np.nan)
    return _checked(csr_array((weights, (target, source)), shape=(count, count))), True


def _checked(matrix: csr_array) -> csr_array:
    if not np.isfinite(matrix.data).all():
        raise InputError("Every weight of graph must be a finite number.")
    matrix.eliminate_zeros()
    return matrix


def first_duplicates(fingerprints: Floats) -> Ints:
    """For each row, return the first row that equals it up to sign and rounding.

    >>> first_duplicates(np.array([[1.0, 2.0], [3.0, 1.0], [-1.0, -2.0]]))
    array([0, 1, 0])
    """
    aligned = fingerprints * np.copysign(1.0, fingerprints[:, :1])
    order = np.argsort(aligned[:, 0], kind="stable")
    aligned = aligned[order]
    gaps = np.abs(np.diff(aligned, axis=0)).max(axis=1)
    opens = np.append(True, gaps > DUPLICATE_TOLERANCE * np.abs(aligned[1:]).max(axis=1))
    firsts = np.empty_like(order)
    firsts[order] = np.minimum.reduceat(order, np.flatnonzero(opens))[np.cumsum(opens) - 1]
    return firsts
