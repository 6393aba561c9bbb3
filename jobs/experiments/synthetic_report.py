"""Tables and pictures of the synthetic experiment."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from dask_cgp.plot.style import INK, SERIES

# The (false alarm rate, miss rate) pairs that the paper reports.
PAPER_POINTS = {
    "kr": [(3e-4, 0.16), (0.01, 0.07)],
    "sbm": [(7e-3, 0.22), (0.01, 0.40)],
    "er": [(4e-4, 0.58), (0.03, 0.25)],
    "pl": [(4e-3, 0.69), (0.03, 0.52)],
}
RATES = ["false_alarm_rate", "miss_rate"]


def write(table: pd.DataFrame, folder: Path) -> None:
    print(f"Monte Carlo runs: {table['seed'].nunique()}")
    print(_roc(table[table["with_roc"]], folder).round(4).to_string(index=False))
    print(_errors(table[table["method"] == "simplified"], folder).round(2).to_string(index=False))
    print(f"Tables and pictures are in {folder}")


def _roc(table: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """Return each method's miss rate at the paper's false alarm rates."""
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.4), sharey=True, layout="constrained")
    rows = []
    for ax, (graph, points) in zip(axes, PAPER_POINTS.items(), strict=True):
        own = [{"graph": graph, "false alarms": rate, "paper": miss} for rate, miss in points]
        methods = table[table["graph"] == graph].groupby("method", sort=False)
        for (method, records), colour, line in zip(methods, SERIES, ("--", "-", ":"), strict=False):
            along = records["strength"].fillna(records["false_alarm_rate"]).rename("along")
            alarms, misses = records.groupby(along)[RATES].mean().sort_values(RATES[0]).to_numpy().T
            alarms = alarms.clip(1e-7)
            ax.plot(alarms, misses, line, color=colour, label=method)
            for row, (rate, _) in zip(own, points, strict=True):
                row[str(method)] = np.interp(np.log(rate), np.log(alarms), misses, left=np.nan)
        ax.plot(*np.transpose(points), "*", color=INK, markersize=10, label="paper")
        ax.set(xscale="log", xlim=(1e-5, 0.1), xlabel="false alarm rate", title=graph.upper())
        rows += own
    axes[0].set(ylabel="miss rate", ylim=(-0.02, 1.02))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    figure.savefig(folder / "synthetic-roc.png", dpi=90)
    plt.close(figure)
    return pd.DataFrame(rows)


def _errors(table: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """Return the exponent at which the norm of the error in A falls with K, at the best lambda1."""
    measures = {"a_error": "mean squared error in A", "excess_risk": "excess prediction risk"}
    means = table.groupby(["graph", "nodes", "steps", "strength"])[list(measures)].mean()
    best = means.groupby(["graph", "nodes", "steps"]).min()
    figure, grid = plt.subplots(2, 4, figsize=(12, 5.5), sharex=True, layout="constrained")
    rows = []
    for column, graph in zip(grid.T, PAPER_POINTS, strict=True):
        for (nodes, own), colour, marker in zip(
            best.loc[graph].groupby("nodes"), SERIES, "os", strict=False
        ):
            steps = own.index.get_level_values("steps")
            for ax, measure in zip(column, measures, strict=True):
                ax.plot(steps, own[measure], color=colour, marker=marker, label=f"N = {nodes}")
                ax.set_ylim(0, 1.1 * best.loc[graph, measure].max())
            slope = np.polyfit(np.log(steps), np.log(own["a_error"]), 1)[0]
            rows.append({"graph": graph, "nodes": nodes, "exponent": -slope / 2, "theory": 0.5})
        column[0].set_title(graph.upper())
        column[1].set_xlabel("K")
    for ax, label in zip(grid[:, 0], measures.values(), strict=True):
        ax.set_ylabel(label)
    grid[0, 0].legend(frameon=False)
    figure.savefig(folder / "synthetic-errors.png", dpi=90)
    plt.close(figure)
    return pd.DataFrame(rows)
