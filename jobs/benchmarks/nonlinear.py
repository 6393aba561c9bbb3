"""Nonlinear links: how many are found, how many are false, how pairs are ranked, and the time.

Usage: python -m jobs.benchmarks.nonlinear [planted] [linear] [known] [time] [--seeds 3]
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

import dask_cgp as cgp
from dask_cgp.keywords import EvidenceKind
from jobs import datasets
from jobs.benchmarks.harness import best_time, one_core, print_row
from jobs.benchmarks.troubles import BURN_IN, FURTHER_TROUBLES, TROUBLES, troubled
from jobs.scorecard.cases import all_cases
from jobs.scorecard.measures import auroc, edge_figures, pairs_in

# Each takes its source and a second series, and has a standard deviation of about 0.3.
LINKS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "size": lambda source, _: 0.5 * (np.abs(source) - 0.9),
    "threshold": lambda source, _: 0.8 * ((source > 1) - 0.2),
    "product": lambda source, other: 0.25 * source * other,
}
RANKINGS: list[list[EvidenceKind]] = [
    ["lagged"],
    ["lagged", "nonlinear"],
    ["lagged", "same_step"],
    ["lagged", "nonlinear", "same_step"],
]


def bent(
    kind: str, seed: int, nodes: int = 60, steps: int = 2000, lag: int = 1
) -> tuple[np.ndarray, set[tuple[int, int]]]:
    """Return series whose later half each have one such link from an earlier one, and the links."""
    rng, targets = np.random.default_rng(seed), np.arange(nodes // 2, nodes)
    sources, others = np.array([rng.choice(own, 2, replace=False) for own in targets]).T
    values, carry = rng.standard_normal((steps + BURN_IN, nodes)), rng.uniform(0.2, 0.5, nodes)
    signs = rng.choice([-1, 1], len(targets))
    for step in range(lag, len(values)):
        past = values[step - lag]
        values[step] += carry * values[step - 1]
        values[step, targets] += signs * LINKS[kind](past[sources], past[others])
    causes = (sources, others) if kind == "product" else (sources,)
    links = {pair for own in causes for pair in zip(own.tolist(), targets.tolist(), strict=True)}
    return values[BURN_IN:], links


def planted(seeds: int) -> None:
    print_row(["Link", "Found", "False", "Right kind", "Found as edges", "Summary says so"], True)
    for kind in LINKS:
        figures = []
        for values, true in map(partial(bent, kind), range(seeds)):
            links = cgp.nonlinear_links(model := cgp.fit(values), values)
            own, listed = edge_figures(pairs_in(links), true), pairs_in(cgp.edges(model, fdr=0.05))
            is_true = [pair in true for pair in zip(links["source"], links["target"], strict=True)]
            named, says = (links["kind"][is_true] == kind).mean(), model.attrs["nonlinear_rows"][0]
            figures.append([*own.values(), named, len(listed & true) / len(true), says > 0])
        print_row([kind, *(f"{own:.1%}" for own in np.mean(figures, axis=0))])


def linear(seeds: int) -> None:
    print_row(["Trouble", "Links in each run", "Runs whose summary hints at some"], header=True)
    for name in ("none", *TROUBLES, *FURTHER_TROUBLES):
        counts, hints = [], 0
        for seed in range(seeds):
            values = troubled([name], nodes=60, seed=seed).values
            counts.append(len(cgp.nonlinear_links(model := cgp.fit(values), values)))
            hints += model.attrs["nonlinear_rows"][0] > 0
        print_row([name, counts, hints])


def known(seeds: int) -> None:
    print_row(["AUROC", *map(" + ".join, RANKINGS), "Links: found / false"], header=True)
    for case in all_cases().values() if datasets.FOLDER.exists() else ():
        if case.part == "known":
            model = cgp.fit((draw := case.draw(0)).data)
            assert draw.edges is not None
            own = edge_figures(pairs_in(cgp.nonlinear_links(model, draw.data)), draw.edges)
            scores = (f"{auroc(model, draw, kinds=kinds):.3f}" for kinds in RANKINGS)
            print_row([case.key, *scores, f"{own['found']:.0%} / {own['false']:.0%}"])


def time(sizes: Sequence[int]) -> None:
    print_row(["Series of 1,000 steps", "fit", "nonlinear_links", "Ratio", "Links"], header=True)
    with one_core():
        for nodes in sizes:
            data, repeats = cgp.simulate(nodes=nodes, steps=1000)[0], 1 + (nodes < 5000)
            fitting, model = best_time(partial(cgp.fit, data), repeats)
            seconds, links = best_time(partial(cgp.nonlinear_links, model, data), repeats)
            times = f"{fitting:.1f} s", f"{seconds:.1f} s", f"{seconds / fitting:.2f}"
            print_row([nodes, *times, len(links)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["planted", "linear", "known", "time"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--nodes", type=int, nargs="+", default=[60, 2000, 20_000])
    given = parser.parse_args()
    warnings.simplefilter("ignore", cgp.FitWarning)
    parts = {part.__name__: partial(part, given.seeds) for part in (planted, linear, known)}
    for name in given.parts:
        (parts | {"time": partial(time, given.nodes)})[name]()
        print()


if __name__ == "__main__":
    main()
