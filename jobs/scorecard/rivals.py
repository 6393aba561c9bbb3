"""List edges with PCMCI and statsmodels' VAR on cases of the scorecard. All of it takes hours.

Usage: python -m jobs.scorecard.rivals [PART ...]
"""

import sys

import numpy as np

from jobs.benchmarks.granger_peers import PEERS
from jobs.benchmarks.harness import print_row
from jobs.scorecard import running
from jobs.scorecard.measures import edge_figures
from jobs.scorecard.table import MEASURES


def main(parts: list[str]) -> None:
    print_row(["Case", *PEERS], header=True)
    for case in running.select(parts or ["troubles", "12 series", "unlinked"]):
        draws, cells = [case.draw(seed) for seed in range(case.seeds)], []
        if draws[0].edges is None or not isinstance(draws[0].data, np.ndarray):
            continue  # The peers take one complete array, and only list edges.
        for peer in PEERS.values():
            lists = [peer(draw.data) for draw in draws]
            if None in lists:
                cells.append("too large")
                continue
            pairs = zip(lists, draws, strict=True)
            figures = running.by_measure(
                [edge_figures(f or set(), d.edges or set()) for f, d in pairs]
            )
            cells.append(", ".join(f"{MEASURES[n].show(own)} {n}" for n, own in figures.items()))
        print_row([case.key, *cells])


if __name__ == "__main__":
    main(sys.argv[1:])
