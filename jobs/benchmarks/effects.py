"""Identified shocks and mediation: how often their bands hold; and the cost of a known topology.

Usage: python -m jobs.benchmarks.effects
"""

import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import dask_cgp as cgp
from jobs import datasets
from jobs.benchmarks.harness import best_time, one_core, print_row

STEPS = 6
SLOW_SERIES = ["INDPRO", "PAYEMS", "UNRATE", "CPIAUCSL", "PCEPI", "PPICMM"]


def dense_process(rng: np.random.Generator, steps: int) -> tuple[np.ndarray, ...]:
    """Return four series that all drive one another, their two filters, and their shocks' mix."""
    filters = rng.uniform(0.08, 0.25, (2, 4, 4)) * rng.choice([-1, 1], (2, 4, 4))
    radius = np.abs(np.linalg.eigvals(np.vstack([np.hstack(filters), np.eye(4, 8)]))).max()
    filters *= min(0.9 / radius, 1.0) ** np.array([1, 2])[:, None, None]
    mix = np.eye(4) + np.tril(rng.uniform(-0.6, 0.6, (4, 4)), -1)
    values = rng.standard_normal((steps + 100, 4)) @ mix.T
    for step in range(2, len(values)):
        values[step] += filters[0] @ values[step - 1] + filters[1] @ values[step - 2]
    return values[100:], filters, mix


def true_response(filters: np.ndarray, impact: np.ndarray) -> np.ndarray:
    path = [0 * impact, impact]
    for _ in range(STEPS):
        path.append(filters[0] @ path[-1] + filters[1] @ path[-2])
    return np.array(path[1:])


def coverage(seeds: Iterable[int], steps: int) -> dict[str, float]:
    """Return the share of 95% bands that hold, after step 0, for default fits of so many steps."""
    held: dict[str, list[np.ndarray]] = {}

    def note(name: str, lower: xr.DataArray, upper: xr.DataArray, truth: np.ndarray) -> None:
        held.setdefault(name, []).append(((lower <= truth) & (truth <= upper)).values[1:])

    for seed in seeds:
        values, filters, mix = dense_process(np.random.default_rng(seed), steps)
        model, total = cgp.fit(values), true_response(filters, np.eye(4)[1])
        for name, given, truth in (
            ("ordered", {"data": values, "after": [0]}, true_response(filters, mix[:, 1])),
            ("from the model", {}, total),
        ):
            for summed in False, True:
                bands = cgp.impulse_response(
                    model, 1, steps=STEPS, level=0.95, cumulative=summed, **given
                )  # type: ignore[call-overload]
                own = truth.cumsum(axis=0) if summed else truth
                note(name + ", cumulative" * summed, bands["lower"], bands["upper"], own)
        direct = true_response(filters * (np.arange(4) != 2)[:, None], np.eye(4)[1])[:, 3]
        parts = cgp.mediation(model, 1, 3, through=[2], steps=STEPS)
        note("direct", parts["direct_lower"], parts["direct_upper"], direct)
        note(
            "mediated",
            parts["mediated_lower"][1:],
            parts["mediated_upper"][1:],
            (total[:, 3] - direct)[1:],
        )
    return {name: float(np.mean(own)) for name, own in held.items()}


def policy_shock(folder: Path) -> xr.Dataset:
    """Return the summed responses to the funds rate in FRED-MD, from 1960 to 2007."""
    table = pd.read_csv(folder / "fred_md" / "current.csv", index_col=0)
    codes = table.iloc[0].astype(int).to_dict() | {"FEDFUNDS": 1}
    data = datasets.PANELS["FRED-MD"]()["1960":"2007"]
    model = cgp.fit(data, transform=codes)
    return cgp.impulse_response(
        model, "FEDFUNDS", steps=36, data=data, after=SLOW_SERIES, cumulative=True, level=0.9
    )


def topology() -> None:
    """Allow the true pairs of a simulated graph, and as many others."""
    print_row(
        ["Series of 1,000 steps", "Any pair", "Found / false", "Allowed", "Found / false"],
        header=True,
    )
    for nodes in 1000, 4000, 16_000:
        data, truth = cgp.simulate("kr", nodes=nodes, steps=1000, lags=1)
        true = cgp.edges(truth)[["source", "target"]]
        others = true.assign(source=np.random.default_rng(0).permutation(true["source"]))
        row: list[object] = [nodes]
        for allowed in None, pd.concat([true, others]):
            seconds, model = best_time(partial(cgp.fit, data, allowed=allowed), 1)
            scores = cgp.score(model, truth, fdr=0.05)
            row += [
                f"{seconds:.1f} s",
                f"{1 - scores['miss_rate']:.0%} / {scores['false_share']:.1%}",
            ]
        print_row(row)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cgp.FitWarning)
    with one_core():
        for steps in 1000, 4000:
            print(steps, pd.Series(coverage(range(100, 140), steps)).round(3).to_dict())
        print(policy_shock(datasets.FOLDER).sel(step=24, node="INDPRO").to_pandas())
        topology()
