"""Sparse processes with the troubles that real panels have, and a known graph."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.signal import butter, lfilter

from dask_cgp.numerics.graph_filters import Dynamics

TROUBLES = (
    "delays",
    "rhythms",
    "volatility",
    "drivers",
    "cycle",
    "shift",
    "walks",
    "wild",
    "rare",
)
FURTHER_TROUBLES = (
    "noise",
    "heavy tails",
    "brief events",
    "a few walks",
    "one shared walk",
    "tied walks",
    "smoothing",
    "local drivers",
    "delayed driver",
    "delayed brief driver",
    "average reference",
)
BURN_IN = 300


@dataclass(frozen=True)
class Process:
    values: np.ndarray  # (step, node)
    edges: set[tuple[int, int]]  # (source, target)
    filters: list[sparse.csr_array]


def troubled(
    troubles: Collection[str] = (),
    nodes: int = 100,
    steps: int = 2000,
    parents: float = 2.0,
    weights: tuple[float, float] = (0.15, 0.3),
    seed: int = 0,
) -> Process:
    """Simulate a process with any of `TROUBLES` and `FURTHER_TROUBLES`, or "shared shocks"."""
    rng, length = np.random.default_rng(seed), steps + BURN_IN
    filters, edges = _stable_filters(troubles, nodes, parents, weights, rng)
    values = rng.standard_normal((length, nodes))
    if "heavy tails" in troubles:
        values = rng.standard_t(3, values.shape)
    if {"rhythms", "shared shocks"} & {*troubles}:  # Half of each shock is shared.
        values = (values + rng.standard_normal((length, 1))) / np.sqrt(2)
    if "rare" in troubles:
        values = 0.1 * values + (rng.random(values.shape) < 0.01) * rng.exponential(3, values.shape)
    if "brief events" in troubles:  # They look like wild readings, but are the only evidence.
        values += 20 * (rng.random(values.shape) < 0.005)
    if "volatility" in troubles:
        values *= np.exp(0.7 * _persistent(0.97, (length, 1), rng))
    if "drivers" in troubles:
        values += _persistent(0.9, (length, 3), rng) @ rng.normal(0, 0.4, (3, nodes))
    if "local drivers" in troubles:  # Each is shared by four series.
        local = _persistent(0.9, (length, nodes), rng)[:, np.arange(nodes) // 4]
        values += local * rng.uniform(0.5, 1, nodes) * rng.choice([-1, 1], nodes)
    for name, memory in (("delayed driver", 0.9), ("delayed brief driver", 0.5)):
        if name in troubles:  # It reaches each series up to seven steps late.
            late = np.arange(length)[:, None] - rng.integers(8, size=nodes)
            values += _persistent(memory, (length, 1), rng)[late, 0] * rng.uniform(0.5, 1.5, nodes)
    stacked = sparse.hstack(filters, format="csr")
    for step in range(len(filters), length):
        values[step] += stacked @ values[step - len(filters) : step][::-1].ravel()
    values, clock = values[BURN_IN:], np.arange(steps)[:, None]
    size = values.std(axis=0)
    if "walks" in troubles:
        values = values.cumsum(axis=0)
    if "a few walks" in troubles:
        values[:, ::5] = values[:, ::5].cumsum(axis=0)
    if "one shared walk" in troubles:
        values += rng.standard_normal((steps, 1)).cumsum(axis=0) * rng.uniform(1, 2, nodes)
    if "tied walks" in troubles:  # Each odd node keeps near where the even one before it just was.
        values[:, ::2] = values[:, ::2].cumsum(axis=0)
        values[1:, 1::2] += values[:-1, :-1:2]
        edges |= {(source, source + 1) for source in range(0, nodes - 1, 2)}
    if "smoothing" in troubles:  # by a causal band-pass filter, as recordings of the brain are
        values = lfilter(*butter(2, [0.02, 0.3], "band"), values, axis=0)
    if "average reference" in troubles:
        values -= values.mean(axis=1, keepdims=True)
    if "cycle" in troubles:
        phase = 2 * np.pi * (clock / 24 + rng.random(nodes))
        values += size * rng.uniform(1, 2, nodes) * (np.sin(phase) + 0.4 * np.sin(2 * phase))
    if "shift" in troubles:
        values += size * rng.uniform(1, 2, nodes) * (clock > rng.uniform(0.3, 0.7) * steps)
    if "noise" in troubles:
        values += 0.5 * size * rng.standard_normal(values.shape)
    if "wild" in troubles:
        wild = rng.choice([-1, 1], values.shape) * rng.uniform(8, 40, values.shape)
        values += size * wild * (rng.random(values.shape) < 0.002)
    return Process(values, edges, filters)


def river(
    rng: np.random.Generator, gauges: int = 60, steps: int = 2000
) -> tuple[np.ndarray, set[tuple[int, int]]]:
    """Return discharges in basins of 20 gauges, and which gauge lies just above which.

    Showers are partly shared. Water reaches the next gauge within a step, which is four hours.
    """
    hours = 4 * (steps + BURN_IN)
    weather = _persistent(0.8, (hours, 1), rng) + _persistent(0.8, (hours, gauges), rng)
    rain = np.maximum(0.7 * weather - 0.8, 0) ** 1.5 + 0.02
    memories, areas = rng.uniform(0.85, 0.97, gauges), rng.lognormal(0, 0.5, gauges)
    flows, links = np.zeros((gauges, hours)), set()
    for gauge, (memory, area) in enumerate(zip(memories, areas, strict=True)):
        flows[gauge] += area * lfilter([1 - memory], [1, -memory], rain[:, gauge])
        if to_mouth := 19 - gauge % 20:
            below, travel = gauge + min(int(rng.integers(1, 6)), to_mouth), rng.integers(3)
            flows[below] += np.roll(lfilter([0.6], [1, -0.4], flows[gauge]), travel)
            links.add((gauge, below))
    readings = flows.T.reshape(-1, 4, gauges).mean(axis=1)[BURN_IN:]
    return readings * rng.lognormal(0, 0.02, readings.shape), links


def _stable_filters(
    troubles: Collection[str],
    nodes: int,
    parents: float,
    weights: tuple[float, float],
    rng: np.random.Generator,
) -> tuple[list[sparse.csr_array], set[tuple[int, int]]]:
    own = np.zeros((5, nodes))
    own[0] = rng.uniform(0.2, 0.5, nodes)
    if "rhythms" in troubles:
        radius, period = rng.uniform(0.7, 0.95, nodes), rng.uniform(4, 20, nodes)
        own[0], own[1] = 2 * radius * np.cos(2 * np.pi / period), -(radius**2)
    if "brief events" in troubles:
        own[0], weights = 0.0, (weights[0] / 3, weights[1] / 3)
    pairs = rng.choice(nodes * (nodes - 1), round(parents * nodes), replace=False)
    source, target = np.divmod(pairs, nodes - 1)
    target += target >= source
    weight = rng.uniform(*weights, len(pairs)) * rng.choice([-1, 1], len(pairs))
    delay = rng.integers(5 if "delays" in troubles else 1, size=len(pairs))
    while True:
        filters = [
            sparse.csr_array((weight * (delay == lag), (target, source)), shape=(nodes, nodes))
            + sparse.diags_array(own[lag])
            for lag in range(5)
        ]
        if Dynamics(filters, None).spectral_radius() < 0.98:
            return filters, set(zip(source.tolist(), target.tolist(), strict=True))
        # Feedback between rhythms can resonate. Turn some of the edges that run backwards.
        turned = (source > target) & (rng.random(len(pairs)) < 0.3)
        turned &= ~np.isin(target * nodes + source, source * nodes + target)
        stuck = (source > target) & ~turned.any()
        source, target = np.where(turned, target, source), np.where(turned, source, target)
        source, target, weight, delay = (part[~stuck] for part in (source, target, weight, delay))
        pairs = pairs[~stuck]


def _persistent(memory: float, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Return AR(1) series of unit variance."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(shape), axis=0)


def services(rng: np.random.Generator, nodes: int = 30, steps: int = 600) -> tuple[np.ndarray, ...]:
    """Return the latencies of services that call later ones, and what one more unit at each adds.

    Each has a skewed latency of its own, and waits for a share of its calls that varies by step.
    """
    calls = np.triu(rng.random((nodes, nodes)) < 2.5 / nodes, 1) * rng.uniform(
        0.1, 1.5, (nodes, nodes)
    )
    sizes, spreads = rng.lognormal(0, 1, nodes), rng.uniform(0.05, 0.5, nodes)
    latencies = sizes * rng.lognormal(0, spreads, (steps, nodes))
    for node in reversed(range(nodes)):
        shares = calls[node] * rng.lognormal(0, 0.05, (steps, nodes))
        latencies[:, node] += (shares * latencies).sum(axis=1)
    return latencies, np.linalg.inv(np.eye(nodes) - calls).T
