"""The default fit against the truth, and against the simplified algorithm at its best penalty.

Usage: python -m jobs.benchmarks.accuracy [simulated] [short] [null] [real] [time]
"""

import argparse
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri
from sklearn.metrics import roc_auc_score

import dask_cgp as cgp
from dask_cgp.keywords import GraphName
from jobs import datasets
from jobs.benchmarks import peers
from jobs.benchmarks.harness import best_time, lagged, one_core, print_row

GRAPHS: tuple[GraphName, ...] = ("kr", "er", "sbm", "pl")
LAGS, FDR, TEST_STEPS = 3, 0.05, 1000


def measure(graph: GraphName, nodes: int, steps: int, seed: int) -> list[float]:
    data, truth = cgp.simulate(graph, nodes=nodes, steps=steps + TEST_STEPS, seed=seed)
    train, test = data[:steps], data[steps:]
    scores = cgp.score(cgp.fit(train, lags=LAGS), truth, test, fdr=FDR)
    lambdas = np.geomspace(5, 0.7, 14) / np.sqrt(steps)
    path = cgp.penalty_path(train, lambdas.tolist(), lags=LAGS, method="simplified")
    risk, rival = scores["excess_risk"], min(cgp.score(m, truth, test)["excess_risk"] for m in path)
    return [
        scores["miss_rate"],
        ideal_miss_rate(truth, train),
        scores["false_share"],
        risk,
        rival,
        risk / rival,
        scores["c_error"],
    ]


def ideal_miss_rate(truth: xr.Dataset, data: xr.DataArray) -> float:
    """Return what would be missed if each edge were tested with all else known."""
    table, pairs = cgp.edges(truth), data.shape[1] * (data.shape[1] - 1)
    z = (
        abs(table["weight"].to_numpy())
        * data.values.std(axis=0)[table["source"]]
        * len(data) ** 0.5
    )
    bar = 3.0
    for _ in range(20):  # To the fixed point of Benjamini and Hochberg's rule.
        bar = -ndtri(FDR / (1 - FDR) * ndtr(z - bar).sum() / pairs / 2)
    return float(ndtr(bar - z).mean())


def recovery(nodes: int, steps: int, seeds: Sequence[int]) -> None:
    header = [
        "Miss rate",
        "Ideal test's",
        "False discovery proportion",
        "Excess risk",
        "Simplified's",
        "Ratio",
        "Error in c",
    ]
    print_row([f"K={steps}", *header], header=True)
    for graph in GRAPHS:
        figures = np.array([measure(graph, nodes, steps, seed) for seed in seeds])
        print_row([graph.upper(), *(f"{f.mean():.3f} ({f.max():.3f})" for f in figures.T)])


def no_graph(runs: int, nodes: int = 100, steps: int = 1000) -> None:
    print_row(["No graph", f"Runs of {runs} with an edge"], header=True)
    kinds = {"white": (0.0, 0.0), "AR(1)": (0.9, 0.0), "AR(1), correlated shocks": (0.9, 1.0)}
    for name, (memory, common) in kinds.items():
        alarms = 0
        for seed in range(runs):
            shocks = np.random.default_rng(seed).standard_normal((steps + 100, nodes + 1))
            series = lfilter([1], [1, -memory], shocks[:, 1:] + common * shocks[:, :1], axis=0)
            alarms += len(cgp.edges(cgp.fit(series[100:], lags=LAGS), fdr=FDR)) > 0
        print_row([name, alarms])


def real_data() -> None:
    print_row(["Real data", "Figure"], header=True)
    anomalies = datasets.anomalies(datasets.stations())
    errors = cgp.predict(cgp.fit(anomalies[:274], lags=2), anomalies) - anomalies
    print_row(["temperature, error after day 274", f"{float((errors[274:] ** 2).mean()):.2f}"])
    sites = datasets.stations()
    edges, longitudes = cgp.edges(cgp.fit(sites, detrend=4), fdr=FDR), sites["lon"].to_series()
    source, target = (edges[end].map(longitudes) for end in ("source", "target"))
    from_west = (source < target)[target > -95]
    print_row(
        [f"temperature, {len(from_west)} edges into the east", f"{from_west.mean():.0%} from west"]
    )
    for name, (runs, truth) in {"DREAM3": datasets.dream3(), "NetSim": datasets.netsim()}.items():
        scores = abs(cgp.edge_scores(cgp.fit(runs, lags=1), runs).values)
        between = ~np.eye(len(scores), dtype=bool)
        auroc = roc_auc_score(np.asarray(truth)[between], scores[between])
        print_row([f"{name}, AUROC", f"{auroc:.3f}"])


def time_against_a_path(nodes: int) -> None:
    data = cgp.simulate("kr", nodes=nodes)[0]
    sample = peers.Sample.of(*lagged(data.values, LAGS), np.geomspace(0.4, 0.06, 20), 40)
    with one_core():
        ours, theirs = best_time(lambda: cgp.fit(data, lags=LAGS))[0], peers.adelie(sample)
    print_row(["Automatic fit", "One path in adelie"], header=True)
    print_row([f"{ours:.1f} s", f"{theirs:.1f} s"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument("--nodes", type=int, default=1000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--runs", type=int, default=60, help="of each process with no graph")
    given = parser.parse_args()
    parts: dict[str, Callable[[], None]] = {
        "simulated": lambda: recovery(given.nodes, 2000, given.seeds),
        "short": lambda: recovery(given.nodes, 750, given.seeds),
        "null": lambda: no_graph(given.runs),
        "real": real_data if datasets.FOLDER.exists() else lambda: print("No real data found."),
        "time": lambda: time_against_a_path(given.nodes),
    }
    warnings.filterwarnings("ignore", "The fitted process is explosive")  # An overfitted rival.
    for name in given.parts or parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
