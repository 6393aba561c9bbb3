"""A model's regressions, set up again on some data for further tests of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.analysis.grids import node_coordinates
from dask_cgp.analysis.new_data import match_nodes, open_like
from dask_cgp.choosing.choices import Choices
from dask_cgp.choosing.design import deep_problem, search_in
from dask_cgp.estimators.interface import Constraints, Estimate, Search
from dask_cgp.io.sources import Data
from dask_cgp.keywords import Route
from dask_cgp.model import USED, check_model, dynamics_of
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.graph_filters import FreeTerms
from dask_cgp.numerics.term_columns import Columns
from dask_cgp.prepare.constraints import EdgesOf, LabelledConstraints
from dask_cgp.prepare.passes import Passes, Prepared
from dask_cgp.stored import StoredModel


@dataclass(frozen=True)
class Retest:
    """The data under the model's own treatment. They are read when `prepared` is first needed."""

    model: xr.Dataset
    passes: Passes
    choices: Choices
    wanted: Ints  # the model's nodes that are in the panel

    @classmethod
    def of(
        cls, model: xr.Dataset, data: Data, reading: Mapping[str, Any], route: Route = "auto"
    ) -> Self:
        check_model(model)
        panel, read = open_like(model, data, reading)
        wanted = np.flatnonzero(model["status"].values == USED)
        panel = panel.of_nodes(match_nodes(model, panel)[wanted])
        # Under the model's labels and places, its constraints can be read again.
        labels = xr.Dataset(
            coords=node_coordinates(model), attrs={"node_keys": model.attrs["node_keys"]}
        )
        first = replace(panel.parts[0], coords=labels.isel(node=wanted))
        panel = replace(panel, parts=[first, *panel.parts[1:]])
        recorded = (stored := StoredModel(model)).options
        kept = {n: recorded[n] for n in ("loss", "max_distance", "coordinates") if n in recorded}
        kept |= dict.fromkeys(stored.given_edges, EdgesOf(model, wanted))
        choices = Choices.of_model(model).of_nodes(wanted)
        if choices.own_orders is not None:
            kept |= {name: recorded[name] for name in ("lags", "own_lags", "max_delay")}
        options = replace(stored.preparation, route=route)
        passes = Passes(panel, replace(options, lambda1=0.0, na_values=read.na_values, **kept))
        pipeline = choices.pipeline.refitted(passes.record, seeks_events=False)
        return cls(model, passes, replace(choices, pipeline=pipeline), wanted)

    @cached_property
    def prepared(self) -> Prepared:
        prepared = deep_problem(self.passes, self._searching)
        prepared.report(self.passes.panel, self.passes.options)
        return prepared

    @property
    def used(self) -> Ints:
        """Return the model's node for each of the problem's."""
        return self.wanted[self.prepared.nodes.used]

    @property
    def scale(self) -> Floats:
        return self.prepared.nodes.scale[self.prepared.nodes.used]

    @cached_property
    def search(self) -> Search:
        factors = StoredModel(self.model).optional("tested_factor_weights")
        stored = None if factors is None else factors[:, self.used] * self.scale
        return search_in(self.prepared, self.passes, self._searching, stored)

    @cached_property
    def estimate(self) -> Estimate:
        model, used, scale = self.model, self.used, self.scale
        dynamics, ones = dynamics_of(model).of_nodes(used, scale), np.ones(len(used))
        (first, *later), noise = dynamics.matrices, model["noise_variance"].values[used] / scale**2
        estimate = Estimate(first, noise, ones, ones, dynamics.c, tuple(later))
        free = self._with_drivers(dynamics.free)
        return replace(estimate, free=free, thresholds=self.thresholds(used, scale))

    def constraints(self, prepared: Prepared) -> Constraints:
        known = LabelledConstraints(self.passes.panel, self.passes.options)
        return known.by_position(prepared, quiet=True)

    def thresholds(self, used: Ints, scale: Floats) -> Floats | None:
        stored = StoredModel(self.model).optional("huber_threshold")
        return None if stored is None else stored[used] / scale

    @property
    def _searching(self) -> Choices:
        """A method that makes no search is taken to have looked as far back as its lags."""
        if (choices := self.choices).own_orders is not None:
            return choices
        orders = np.full(len(self.wanted), choices.depth)
        return replace(choices, own_orders=orders, longest_delay=choices.depth)

    def _with_drivers(self, free: FreeTerms | None) -> FreeTerms | None:
        """Put the outside drivers' effects among the free terms, as the fit had them."""
        if (inputs := self.prepared.nodes.inputs) is None:
            return free
        nodes, count = len(self.used), len(inputs.names)
        free = free or FreeTerms(csr_array((nodes, nodes)), np.zeros((0, nodes)))
        weights = self.model["exog_weight"].values[self.used] * inputs.scale[:, None]
        weights /= self.scale[:, None, None]
        columns = Columns(max(free.lags, weights.shape[2] - 1, 1), nodes, len(free.factors), count)
        coefs = columns.moved_from(free.columns, free.coefs)
        target, driver, delay = np.nonzero(weights)
        entries = weights[target, driver, delay], (target, columns.of_driver(delay, driver))
        coefs += csr_array(entries, coefs.shape)
        return FreeTerms(coefs, np.pad(free.factors, ((2 * count, 0), (0, 0))))
