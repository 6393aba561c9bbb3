"""What is measured of one fit. Only the public interface is used, so any release can be scored."""

import time
from collections.abc import Iterable, Set
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.metrics import roc_auc_score

import dask_cgp as cgp
from jobs.benchmarks.granger_peers import FDR, LAGS, Edges
from jobs.scorecard.cases import Draw, all_cases

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
HORIZONS, ORIGINS, MANY_NODES = (1, 6, 24), 72, 1000
BLOCKS = 4  # in which a link of a network can repeat
Figures = dict[str, float]


def measure_case(key: str, seed: int) -> Figures:
    """Fit with no options, and return each figure that the case allows."""
    draw = all_cases()[key].draw(seed)
    started = time.process_time()
    model = cgp.fit(draw.data)
    return {"seconds": time.process_time() - started} | judge(model, draw)


def judge(model: xr.Dataset, draw: Draw) -> Figures:
    figures = {} if draw.edges is None else quoted_figures(model, draw)
    if "power" in model.attrs and draw.edges is not None:
        figures["power"] = model.attrs["power"]
    if draw.edges is not None and draw.targets is None and hasattr(cgp, "network"):
        figures |= network_figures(model, draw)
    if draw.ranked:
        figures["auroc"] = auroc(model, draw)
        figures["over var"] = figures["auroc"] - best_var_auroc(draw)
        figures |= direction_figures(model, draw)
    if draw.ahead is not None:
        figures |= forecast_figures(model, draw)
    if draw.second is not None:
        figures |= agreement_figures(model, second := cgp.fit(draw.second, like=model), draw)
        if draw.switched is None and hasattr(cgp, "network"):
            figures |= lasting_figures(
                cgp.network(model, draw.data), cgp.network(second, draw.second)
            )
    if draw.unseen is not None:
        figures["error"] = error_over_own_past(model, draw)
    return figures


def quoted_figures(model: xr.Dataset, draw: Draw) -> Figures:
    """Judge the listed edges, the firm ones among them, their stand-ins and their intervals."""
    assert draw.edges is not None
    table = with_doubts(model)
    if draw.targets is not None:
        table = table[table["target"].isin(draw.targets)]
    figures = edge_figures(pairs_in(table), draw.edges)
    if "doubted_for" in model:
        firm = edge_figures(pairs_in(table[table["doubt"] == ""]), draw.edges)
        figures |= {f"firm {name}": figure for name, figure in firm.items()}
    if draw.targets is not None:
        figures["named"] = _share(
            any((source, edge.target) in draw.edges for source in (edge.source, *edge.stand_ins))
            for edge in table.itertuples()
        )
    if draw.edges and draw.weights is not None:
        figures["covered"] = _share(
            edge.lower <= draw.weights.get((edge.source, edge.target, edge.lag), 0) <= edge.upper
            for edge in table.itertuples()
        )
    return figures


def network_figures(model: xr.Dataset, draw: Draw) -> Figures:
    """Judge the network's links, and set their F1 without direction against the edges'."""
    assert draw.edges is not None
    links = both_ways(cgp.network(model, draw.data, fdr=FDR))
    figures = {f"network {name}": own for name, own in edge_figures(links, draw.edges).items()}
    if draw.edges:
        true, edges = unordered(draw.edges), unordered(listed(model))
        gain = f1(unordered(links), true) - f1(edges, true)
        figures |= {"network f1": f1(links, draw.edges), "network gain": gain}
    return figures


def lasting_figures(first: pd.DataFrame, second: pd.DataFrame) -> Figures:
    """Count the links that repeat in every block of one half, and those that the other lists."""
    seen = [
        pair in others
        for table, others in (
            (first, unordered(pairs_in(second))),
            (second, unordered(pairs_in(first))),
        )
        for pair in unordered(pairs_in(table[table["repeats"] == BLOCKS]))
    ]
    return {"lasting links": len(seen) / 2, "lasting repeat": _share(seen)}


def both_ways(links: pd.DataFrame) -> Edges:
    """Return a network's pairs. A link with no sure direction counts as an edge each way."""
    return pairs_in(links) | {(end, start) for start, end in pairs_in(links[~links["directed"]])}


def unordered(edges: Edges) -> set[frozenset[Any]]:
    return set(map(frozenset, edges))


def f1(found: Set[Any], true: Set[Any]) -> float:
    return 2 * len(found & true) / (len(found) + len(true))


def with_doubts(model: xr.Dataset) -> pd.DataFrame:
    """List the edges. A release that has no doubts calls them all firm."""
    table = cgp.edges(model, fdr=FDR, details=True)
    return table if "doubt" in table else table.assign(doubt="", stand_ins=[()] * len(table))


def agreement_figures(first: xr.Dataset, second: xr.Dataset, draw: Draw) -> Figures:
    """Count the differences that are reported or, if none are known, the edges that repeat."""
    if draw.switched is not None:
        if not draw.overlaps:
            table = cgp.compare(first, second)
        elif "doubted_for" in first:
            table = cgp.changes(first, second, fdr=FDR, details=True)
            table = table[table["cause"] == "beyond chance"]
        else:
            table = cgp.changes(first, second, fdr=FDR)
        figures: Figures = {"edges": len(pairs_in(table) - draw.switched)}
        return figures | (
            {"found": _share([draw.switched <= pairs_in(table)])} if draw.switched else {}
        )
    tables = with_doubts(first), with_doubts(second)
    repeats: dict[str, list[bool]] = {"repeat": [], "sets repeat": [], "firm repeat": []}
    for table, other in (tables, tables[::-1]):
        pairs = pairs_in(other)
        sets = {(s, e.target) for e in other.itertuples() for s in (e.source, *e.stand_ins)}
        for edge in table.itertuples():
            repeats["repeat"].append((edge.source, edge.target) in pairs)
            repeats["firm repeat"] += repeats["repeat"][-1:] * (not edge.doubt)
            own = {(source, edge.target) for source in (edge.source, *edge.stand_ins)}
            repeats["sets repeat"].append(not own.isdisjoint(sets))
    counts = {"edges": len(repeats["repeat"]) / 2, "firm edges": len(repeats["firm repeat"]) / 2}
    return counts | {name: float(np.mean(own or [False])) for name, own in repeats.items()}


def direction_figures(model: xr.Dataset, draw: Draw) -> Figures:
    """Count the sure same-step links that lie along a true one-way edge, by their direction."""
    assert draw.edges is not None
    links = cgp.same_step_links(model, draw.data)
    sure = pairs_in(links[links["direction_z"] >= 2])
    turned = {(target, source) for source, target in draw.edges}
    return {
        "right way": len(sure & draw.edges - turned),
        "wrong way": len(sure & turned - draw.edges),
    }


def _share(flags: Iterable[bool]) -> float:
    return float(np.mean([*flags] or [True]))


def pairs_in(table: pd.DataFrame) -> Edges:
    return set(zip(table["source"], table["target"], strict=True))


def listed(model: xr.Dataset) -> Edges:
    return pairs_in(cgp.edges(model, fdr=FDR))


def edge_figures(found: Edges, true: Edges) -> Figures:
    if not true:
        return {"edges": len(found)}
    hits = len(found & true)
    return {"found": hits / len(true), "false": (len(found) - hits) / max(len(found), 1)}


def auroc(model: xr.Dataset, draw: Draw, **options: Any) -> float:
    """Score the ranking of all pairs. One with an excluded node comes last."""
    assert draw.edges is not None
    scores = (
        abs(cgp.edge_scores(model, draw.data, **options)).fillna(0.0).transpose("source", "target")
    )
    pairs = scores.to_series()
    pairs = pairs[[source != target for source, target in pairs.index]]
    return float(roc_auc_score([pair in draw.edges for pair in pairs.index], pairs))


def best_var_auroc(draw: Draw) -> float:
    """Score the Wald tests of a least-squares VAR, at whichever order up to 5 ranks best."""
    assert draw.edges is not None
    frames = [
        pd.DataFrame(run) for run in (draw.data if isinstance(draw.data, list) else [draw.data])
    ]
    runs = [frame.interpolate(limit_direction="both").to_numpy(float) for frame in frames]
    true = np.array([[(s, t) in draw.edges for t in frames[0]] for s in frames[0]])
    apart, nodes, scores = ~np.eye(len(true), dtype=bool), len(true), []
    for order in range(1, LAGS + 1):
        table = np.vstack([sliding_window_view(run, order + 1, axis=0) for run in runs])
        table = (table - table.mean(axis=0)) / table.std(axis=0).clip(1e-150)
        past, now = table[..., :-1].reshape(len(table), -1), table[..., -1]
        if past.shape[1] >= len(past) - 2:
            break
        inverse = np.linalg.pinv(past.T @ past)
        weights = inverse @ past.T @ now
        blocks = np.einsum("sasb->sab", inverse.reshape(nodes, order, nodes, order))
        own = weights.reshape(nodes, order, nodes)
        wald = (own * (np.linalg.pinv(blocks) @ own)).sum(axis=1)
        noise = ((now - past @ weights) ** 2).sum(axis=0).clip(1e-300)
        scores.append(roc_auc_score(true[apart], (wald / noise)[apart]))
    return float(max(scores))


def error_over_own_past(model: xr.Dataset, draw: Draw) -> float:
    """Return the squared one-step error over each node's autoregression's, as a geometric mean."""
    train, test = _as_runs(draw.data), _as_runs(draw.unseen)
    predicted, actual = np.vstack(_as_runs(cgp.predict(model, draw.unseen))), np.vstack(test)
    judged = np.concatenate([np.arange(len(run)) >= draw.first_unseen for run in test])
    if "own past" not in draw.cache:
        own = [autoregression(train, test, node) for node in range(actual.shape[1])]
        draw.cache["own past"] = np.column_stack(own)
    errors = np.array([predicted, draw.cache["own past"]])[:, judged] - actual[judged]
    known = ~np.isnan(errors).any(axis=0) & (model["status"].values == "used")
    known &= True if draw.judged is None else draw.judged
    ours, theirs = np.where(known, errors**2, 0.0).sum(axis=1)[:, known.any(axis=0)]
    return float(np.exp(np.log(ours / theirs).mean()))


def forecast_figures(model: xr.Dataset, draw: Draw) -> Figures:
    """Forecast from origins in the unseen steps. A short record has fewer steps ahead."""
    (values,), cut, used = _as_runs(draw.ahead), len(draw.data), model["status"].values == "used"
    steps = min(HORIZONS[-1], (len(values) - cut) // 2)
    stops = np.unique(
        np.linspace(
            cut, len(values) - steps, ORIGINS // (4 if len(used) > MANY_NODES else 1)
        ).astype(int)
    )
    bands = [cgp.forecast(model, draw.ahead[:stop], steps=steps).to_array() for stop in stops]
    mean, lower, upper = np.stack(bands, axis=1).reshape(3, len(stops), steps, -1)
    came, own = values[stops[:, None] + np.arange(steps)], np.full(mean.shape, np.nan)
    for node in np.flatnonzero(used).tolist():
        if (weights := own_weights([values[:cut]], node)) is not None:
            past = values[stops[:, None] - np.arange(1, len(weights)), node]
            for step in range(steps):
                own[:, step, node] = weights[0] + past @ weights[1:]
                past = np.column_stack([own[:, step, node], past[:, :-1]])
    known, figures = np.isfinite(mean + own + came), {"explosive": float(not model.attrs["stable"])}
    errors = np.where(known, (np.array([mean, own]) - came) ** 2, 0.0).sum(axis=1)
    for horizon in HORIZONS:
        ours, theirs = errors[:, step := min(horizon, steps) - 1, known[:, 0].any(axis=0)]
        figures[f"error at {horizon}"] = float(np.exp(np.log(ours / theirs).mean()))
        held = ((lower <= came) & (came <= upper))[:, step][known[:, step]]
        figures[f"held at {horizon}"] = float(held.mean())
    return figures


def autoregression(train: list[np.ndarray], test: list[np.ndarray], node: int) -> np.ndarray:
    """Predict one node's test runs from its own past."""
    if (weights := own_weights(train, node)) is None:
        return np.full(sum(map(len, test)), np.nan)
    return _lagged(test, node, len(weights) - 1)[:, :-1] @ weights


def own_weights(train: list[np.ndarray], node: int) -> np.ndarray | None:
    """Return a constant and the lags' weights, at the order that Akaike's criterion picks."""

    def complete(order: int) -> np.ndarray:
        rows = _lagged(train, node, order)
        return rows[~np.isnan(rows).any(axis=1)]

    orders = np.array([order for order in ORDERS if order <= len(train[0]) // 5])
    common, pairs = complete(orders[-1]), len(complete(1))
    while np.isnan(train[0][:, node]).any() and 4 * len(common) < pairs:  # Scattered gaps.
        common = complete((orders := orders[:-1])[-1])
    if len(common) <= orders[-1] + 2:
        return None
    # The last column of R holds what each further lag explains.
    left = np.cumsum(np.asarray(np.linalg.qr(common, mode="r"))[::-1, -1] ** 2)[::-1][orders + 1]
    rows = complete(orders[np.argmin(len(common) * np.log(left + 1e-300) + 2 * orders)])
    return np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]


def _lagged(runs: list[np.ndarray], node: int, order: int) -> np.ndarray:
    """Return a constant, lags 1 to `order`, and the value itself."""
    padded = (np.append(np.full(order, np.nan), run[:, node]) for run in runs)
    windows = np.vstack([sliding_window_view(run, order + 1) for run in padded])
    return np.column_stack([np.ones(len(windows)), windows[:, -2::-1], windows[:, -1]])


def _as_runs(data: Any) -> list[np.ndarray]:
    runs = data if isinstance(data, list) else [data]
    return [np.asarray(run, float).reshape(len(run), -1) for run in runs]
