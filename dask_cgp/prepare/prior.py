"""What is known of the graph before the fit, turned from labels into positions."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.errors import InputError, listing, warn
from dask_cgp.estimators.prior import Prior
from dask_cgp.numerics.arrays import Ints
from dask_cgp.numerics.masks import Mask
from dask_cgp.numerics.sparse import rescaled
from dask_cgp.numerics.twins import first_copies
from dask_cgp.options import FitOptions
from dask_cgp.prepare.edge_lists import edge_matrix
from dask_cgp.prepare.geometry import Geometry
from dask_cgp.prepare.known_graph import known_graph
from dask_cgp.prepare.panel import Panel
from dask_cgp.prepare.problem import Prepared


class Knowledge:
    """The user's knowledge of all input nodes. Built before the data are read, to fail early."""

    def __init__(self, panel: Panel, options: FitOptions) -> None:
        self._panel, self._options = panel, options
        self._graph = None if options.graph is None else known_graph(options.graph, panel.coords)
        self._forbidden = edge_matrix(options.forbidden, panel.coords, "forbidden")
        self._unpenalized = edge_matrix(options.unpenalized, panel.coords, "unpenalized")
        if (both := self._forbidden.multiply(self._unpenalized).tocoo()).nnz:
            ends = zip(panel.names(both.coords[1]), panel.names(both.coords[0]), strict=True)
            pairs = listing(f"{source} -> {target}" for source, target in ends)
            raise InputError(f"Both forbidden and unpenalized: {pairs}. List each edge once.")
        self._geometry = None
        if options.max_distance is not None or options.method == "distance":
            self._geometry = Geometry.of(panel.coords, options.coordinates)

    @cached_property
    def candidates(self) -> float | None:
        """Return how many sources a node may have, where a largest distance limits them."""
        if self._geometry is None or self._options.max_distance is None:
            return None
        return self._geometry.mean_neighbours(self._options.max_distance)

    def prior(self, prepared: Prepared, quiet: bool = False) -> Prior:
        used = prepared.nodes.used
        forbidden, unpenalized = (m[used][:, used] for m in (self._forbidden, self._unpenalized))
        mask = Mask(forbidden, allows=False) if forbidden.nnz else None
        if given := self._given_graph(used):
            graph = rescaled(given[0], prepared.nodes.scale[used])
            return Prior(np.ones(len(used)), unpenalized, None, graph, given[1])
        if self._geometry is not None and (longest := self._options.max_distance) is not None:
            near = self._geometry.of_nodes(used).within(longest).maximum(unpenalized)
            mask = Mask(csr_array(near > forbidden, dtype=float), allows=True)
        # Copies can share an edge in any proportion, and rounding would decide which.
        firsts = first_copies(prepared.problem.fingerprints())
        is_copy = firsts != np.arange(len(firsts))
        if is_copy.any() and not quiet:
            _warn_of_copies(firsts, self._panel.names(used), credited=mask is None)
        # Under a mask, a copy may be the only one of its kind that a node is allowed.
        return Prior(np.where(is_copy & (mask is None), np.inf, 1.0), unpenalized, mask)

    def _given_graph(self, used: Ints) -> tuple[csr_array, bool] | None:
        """Return the graph in the data's units, if it is given, and whether its weights are."""
        if self._graph is not None:
            return self._graph[0][used][:, used], self._graph[1]
        if self._geometry is not None and self._options.method == "distance":
            places, options = self._geometry.of_nodes(used), self._options
            return places.distance_graph(options.neighbors, options.length_scale), False
        return None


def _warn_of_copies(firsts: np.ndarray, names: Sequence[object], credited: bool) -> None:
    pairs = (f"{names[n]} of {names[first]}" for n, first in enumerate(firsts) if n != first)
    warn(
        f"Some series are copies of others ({listing(pairs)}). Their influence cannot be told "
        f"apart{', and is credited to the first' if credited else ''}."
    )
