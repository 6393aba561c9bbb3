"""What the pictures of a graph draw: the strongest edges of a model, or links of a network."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from dask_cgp.analysis.firm_edges import why_unexamined
from dask_cgp.analysis.graph import edges
from dask_cgp.analysis.link_tables import LinkTable, ModelOrNetwork
from dask_cgp.domains import check_whole
from dask_cgp.errors import counted
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.plot.style import BLUE, GREEN, ORANGE

# An edge in doubt is drawn this pale.
PALE = 0.35
# More delays than this, each written on its arrow, would hide the arrows.
MOST_WRITTEN_DELAYS = 40
WHERE_ELSE_TO_LOOK = """
The summary says whether the tests had power,
and cgp.network lists what acts within a step."""


@dataclass(frozen=True)
class Arrows:
    nodes: xr.Dataset
    source: Ints
    target: Ints
    strength: Floats  # an edge's standardised estimate, or the root of a link's share
    directed: Flags
    is_doubted: Flags
    lag: Ints
    kinds: list[tuple[str, str, Flags]]  # each one's colour, its name, and its arrows
    title: str
    size_name: str = "share"  # what `strength` measures
    is_network: bool = False

    @classmethod
    def of(
        cls, graph: ModelOrNetwork, fdr: float | None, firm: bool, top: int | None = None
    ) -> Self:
        check_whole("top", 0 if top is None else top, 0)
        if isinstance(graph, pd.DataFrame):
            return cls._of_network(LinkTable.of(graph, fdr, firm), top)
        table = edges(graph, fdr, details=True, firm=firm, sort="strength")
        shown, is_tested = table[:top], table["estimate"].notna().any()
        source, target = (
            graph.indexes["node"].get_indexer(shown[end]) for end in ("source", "target")
        )
        unshrunk = (shown["estimate"] / shown["weight"]).fillna(1.0)
        strength = (shown["strength"] * unshrunk).to_numpy()
        rate = "" if fdr is None or firm else f" at a false discovery rate of {100 * fdr:g}%"
        return cls(
            graph,
            source,
            target,
            strength,
            directed=np.ones(len(shown), bool),
            is_doubted=(shown["doubt"] != "").to_numpy() & (not why_unexamined(graph)),
            lag=shown["lag"].to_numpy(),
            kinds=[(BLUE, "raises", strength > 0), (ORANGE, "lowers", strength <= 0)],
            title=_title(len(shown), len(table), "firm edge" if firm else "edge", rate),
            size_name="standardised estimate" if is_tested else "standardised weight",
        )

    @classmethod
    def _of_network(cls, links: LinkTable, top: int | None) -> Self:
        shown = np.argsort(-links.table["share"].to_numpy(), kind="stable")[:top]
        share, lag, directed, doubt = (
            links.table[name].to_numpy()[shown] for name in ("share", "lag", "directed", "doubt")
        )
        return cls(
            links.nodes,
            links.source[shown],
            links.target[shown],
            np.sqrt(share),
            directed=directed.astype(bool),
            # A link with no sure direction shows that by having no head.
            is_doubted=(doubt != "") & (lag > 0),
            lag=lag,
            kinds=[(GREEN, "within a step", lag == 0), (BLUE, "lagged", lag > 0)],
            title=_title(len(shown), len(links.table), "link", ""),
            is_network=True,
        )

    def write_delays(self, ax: Axes, middles: Floats) -> list[str]:
        """Write each delay over 1 on its arrow, if they are few. Return words for the legend."""
        if not 0 < len(delayed := np.flatnonzero(self.lag > 1)) <= MOST_WRITTEN_DELAYS:
            return [f"{len(delayed):,} take over one step"] * bool(len(delayed))
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.8}
        for (x, y), lag in zip(middles[delayed], self.lag[delayed], strict=True):
            ax.text(x, y, str(lag), fontsize=8, ha="center", va="center", bbox=box, clip_on=True)
        return ["a number is a delay"]

    def explain_if_none(self, ax: Axes) -> None:
        if not len(self.source):
            text = f"{self.title}." + ("" if self.is_network else WHERE_ELSE_TO_LOOK)
            style: dict[str, Any] = {"ha": "center", "va": "center", "backgroundcolor": "white"}
            ax.text(0.5, 0.5, text, transform=ax.transAxes, **style)


def _title(shown: int, total: int, noun: str, rate: str) -> str:
    if not total:
        return f"No {noun}{rate}"
    if shown < total:
        return f"The {shown:,} strongest of {total:,} {noun}s"
    return counted(total, noun) + rate
