"""Set figures against a baseline's, and say which differ by more than its seeds do."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from jobs.scorecard.measures import HORIZONS

Scores = dict[str, dict[str, list[float]]]  # by case, then by measure: one figure for each seed


@dataclass(frozen=True)
class Measure:
    heading: str
    higher_is_better: bool
    format: str
    resolution: float  # The least spread: seeds may all agree, as where every edge is found.

    def show(self, figures: list[float]) -> str:
        return format(np.mean(figures), self.format)

    def change(self, figures: list[float], baseline: list[float]) -> float:
        """Return how much better the figures are than the same seeds', in baseline spreads."""
        spread = max(float(np.std(baseline, ddof=1)), self.resolution)
        rise = (np.mean(figures) - np.mean(baseline[: len(figures)])) / spread
        return float(rise if self.higher_is_better else -rise)


MEASURES = {
    "found": Measure("Found", True, ".1%", 0.01),
    "false": Measure("False", False, ".1%", 0.01),
    "edges": Measure("Edges a run", False, ".1f", 0.5),
    "firm found": Measure("Firm, found", True, ".1%", 0.01),
    "firm false": Measure("Firm, false", False, ".1%", 0.01),
    "firm edges": Measure("Firm a run", False, ".1f", 0.5),
    "network found": Measure("Network, found", True, ".1%", 0.01),
    "network false": Measure("Network, false", False, ".1%", 0.01),
    "network edges": Measure("Network a run", False, ".1f", 0.5),
    "network f1": Measure("Network's F1", True, ".2f", 0.01),
    "network gain": Measure("Undirected F1 over the edges'", True, "+.2f", 0.01),
    "power": Measure("Power", True, ".2f", 0.05),
    "named": Measure("Source named", True, ".1%", 0.01),
    "covered": Measure("Covered", True, ".1%", 0.01),
    "auroc": Measure("AUROC", True, ".3f", 0.005),
    "over var": Measure("Over a VAR's", True, "+.3f", 0.005),
    "right way": Measure("Right way", True, ".1f", 0.5),
    "wrong way": Measure("Wrong way", False, ".1f", 0.5),
    "repeat": Measure("Repeat", True, ".0%", 0.02),
    "sets repeat": Measure("Sets repeat", True, ".0%", 0.02),
    "firm repeat": Measure("Firm repeat", True, ".0%", 0.02),
    "lasting links": Measure("Links in every block", True, ".1f", 0.5),
    "lasting repeat": Measure("Those repeat", True, ".0%", 0.02),
    "error": Measure("Error", False, ".3f", 0.003),
    "explosive": Measure("Explosive", False, ".0%", 0.1),
    **{f"error at {n}": Measure(f"Error at {n}", False, ".3g", 0.01) for n in HORIZONS},
    **{f"held at {n}": Measure(f"Held at {n}", True, ".0%", 0.02) for n in HORIZONS},
}


def changes(scores: Scores, baseline: Scores) -> Iterator[tuple[str, str, float]]:
    """Yield the case, the measure and its `change`, wherever that is beyond one spread."""
    for case in filter(baseline.__contains__, scores):
        for name in filter(baseline[case].__contains__, MEASURES):
            change = MEASURES[name].change(scores[case][name], baseline[case][name])
            if abs(change) > 1:
                yield case, name, change


def row(case: str, figures: Mapping[str, list[float]], baseline: Scores) -> dict[str, str]:
    """Return a case's cells by heading. One that has changed also gives the baseline's figure."""
    cells = {name: MEASURES[name].show(figures[name]) for name in MEASURES if name in figures}
    for _, name, change in changes({case: dict(figures)}, baseline):
        was = MEASURES[name].show(baseline[case][name])
        cells[name] += f" ({'better than' if change > 0 else '**worse** than'} {was})"
    headed = {MEASURES[name].heading: cell for name, cell in cells.items()}
    return {"Case": case, **headed, "Seconds": f"{np.mean(figures['seconds']):.1f}"}
