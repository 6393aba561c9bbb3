"""What the pictures of a graph draw: the strongest edges of a model, or links of a network."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.analysis.graph import strongest_entries
from dask_cgp.analysis.link_tables import LinkTable, ModelOrNetwork
from dask_cgp.domains import check_whole
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.plot.style import BLUE, GREEN, ORANGE


@dataclass(frozen=True)
class Arrows:
    nodes: xr.Dataset
    source: Ints
    target: Ints
    strength: Floats  # an edge's standardised weight, or the root of a link's share
    directed: Flags
    kinds: list[tuple[str, str, Flags]]  # each one's colour, its name, and its arrows
    title: str
    is_network: bool = False

    @classmethod
    def of(cls, graph: ModelOrNetwork, fdr: float | None, top: int | None = None) -> Self:
        if isinstance(graph, pd.DataFrame):
            return cls._of_network(LinkTable.of(graph, fdr), top)
        source, target, strength, total = strongest_entries(graph, fdr, top)
        kinds = [(BLUE, "raises", strength > 0), (ORANGE, "lowers", strength <= 0)]
        title = f"The {len(source):,} strongest of {total:,} edges"
        return cls(graph, source, target, strength, np.ones(len(source), bool), kinds, title)

    @classmethod
    def _of_network(cls, links: LinkTable, top: int | None) -> Self:
        check_whole("top", 0 if top is None else top, 0)
        shown = np.argsort(-links.table["share"].to_numpy(), kind="stable")[:top]
        share, lag, directed = (
            links.table[name].to_numpy()[shown] for name in ("share", "lag", "directed")
        )
        kinds = [(GREEN, "within a step", lag == 0), (BLUE, "lagged", lag > 0)]
        title = f"The {len(shown):,} strongest of {len(links.table):,} links"
        ends = links.source[shown], links.target[shown]
        return cls(links.nodes, *ends, np.sqrt(share), directed.astype(bool), kinds, title, True)
