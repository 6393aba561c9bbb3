"""`network` beside the edges and PCMCI+ where the graph is known, and its time beside the fit's.

Usage: python -m jobs.benchmarks.networks [known] [firm] [time]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import dask_cgp as cgp
from jobs.benchmarks.granger_peers import Edges, pcmci_plus
from jobs.benchmarks.harness import best_time, one_core, print_row
from jobs.scorecard import running
from jobs.scorecard.measures import BLOCKS, both_ways, edge_figures, f1, listed, pairs_in, unordered

# PCMCI+ had not ended after ten minutes on 100,000 values whose links are many.
MOST_PEER_VALUES = 25_000


def known() -> None:
    """Print F1 with and without direction, on the first seed of each set."""
    print_row(["Set", "Edges", "Network", "PCMCI+"], header=True)
    for case in running.select(["known", "hard to see: a fast river"]):
        draw = case.draw(0)
        assert draw.edges is not None
        model, true = cgp.fit(draw.data), draw.edges
        lists = listed(model), both_ways(cgp.network(model, draw.data)), _peer(draw.data)
        cells = (
            ""
            if own is None
            else f"{f1(own, true):.2f} / {f1(unordered(own), unordered(true)):.2f}"
            for own in lists
        )
        print_row([case.name, *cells])


def _peer(data: object) -> Edges | None:
    if isinstance(data, list) or (table := pd.DataFrame(data)).size > MOST_PEER_VALUES:
        return None
    found = pcmci_plus(table.interpolate(limit_direction="both").to_numpy(float))
    return None if found is None else {(table.columns[s], table.columns[t]) for s, t in found}


def firm() -> None:
    """See whether the network's lagged links are a better list to quote than the firm edges."""
    print_row(["Case", "Firm", "Firm, and in the network", "In it, in every block"], header=True)
    for case in running.select(
        [
            f"{size}: {kind}"
            for size in ("troubles", "12 series")
            for kind in ("local", "delayed driver")
        ]
    ):
        figures = []
        for draw in map(case.draw, range(case.seeds)):
            links = cgp.network(model := cgp.fit(draw.data), draw.data).query("lag > 0")
            tables = (
                cgp.edges(model, firm=True),
                links.query("doubt == ''"),
                links[links["repeats"] == BLOCKS],
            )
            figures.append(
                [[*edge_figures(pairs_in(own), draw.edges or set()).values()] for own in tables]
            )
        print_row(
            [case.key, *(f"{found:.0%} / {false:.0%}" for found, false in np.mean(figures, 0))]
        )


def time() -> None:
    print_row(["Series of 1,000 steps", "Fit", "Network"], header=True)
    for nodes in (100, 2000, 20_000):
        data = cgp.simulate("kr", nodes=nodes, steps=1000)[0]
        fitting, model = best_time(partial(cgp.fit, data), 1 + (nodes < 1000))
        linking = best_time(partial(cgp.network, model, data), 1 + (nodes < 1000))[0]
        print_row([nodes, f"{fitting:.1f} s", f"{linking:.1f} s"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", cgp.FitWarning)
    parts = {"known": known, "firm": firm, "time": time}
    with one_core():
        for name in sys.argv[1:] or parts:
            parts[name]()
