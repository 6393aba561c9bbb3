"""The scorecard's cases. Each draws its data, and what is known of them, from a seed."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import firwin, lfilter
from scipy.sparse import csr_array

import dask_cgp as cgp
from dask_cgp.keywords import GraphName
from jobs import datasets
from jobs.benchmarks.granger_peers import Edges
from jobs.benchmarks.records import LONG_RECORDINGS, RECORDINGS
from jobs.benchmarks.troubles import FURTHER_TROUBLES, TROUBLES, river, troubled

UNSEEN_STEPS = 400
GRAPHS: tuple[GraphName, ...] = ("kr", "er", "sbm", "pl")
# Under these troubles the best linear prediction has the process's own weights.
KEEPING_WEIGHTS = {"delays", "rhythms", "volatility", "cycle", "walks", "rare", "heavy tails"}
KNOWN = "finance_a finance_b lorenz_f10 lorenz_f40 predators dream4 services".split()


@dataclass(frozen=True)
class Draw:
    data: Any  # what is fitted: one run with time first, or a list of runs
    edges: Edges | None = None  # the true graph, if it is known
    unseen: Any = None  # data to predict, from the step `first_unseen` of each run
    first_unseen: int = 0
    judged: Any = None  # the nodes whose error counts, if not all
    targets: Collection[Any] | None = None  # the nodes whose edges count, if not all
    weights: Mapping[tuple[Any, Any, int], float] | None = None  # by source, target and lag
    ranked: bool = False  # whether the ranking of all pairs is scored too
    ahead: Any = None  # a longer record, to be forecast from where the data end
    second: Any = None  # data to fit like the first, and to set against it
    switched: Edges | None = None  # the edges that really differ in those, if that is known
    overlaps: bool = False  # whether they share steps with the first
    cache: dict[str, np.ndarray] = field(default_factory=dict)  # what does not depend on the fit


@dataclass(frozen=True)
class Case:
    part: str
    name: str
    draw: Callable[[int], Draw]
    seeds: int = 3

    @property
    def key(self) -> str:
        return f"{self.part}: {self.name}"


def simulated(troubles: Collection[str], seed: int, steps: int = 2000, **size: Any) -> Draw:
    process = troubled(troubles, steps=steps + UNSEEN_STEPS, seed=seed, **size)
    draw = Draw(process.values[:steps], process.edges, process.values, steps)
    if not {*troubles} <= KEEPING_WEIGHTS:
        return draw
    return replace(draw, weights=_by_term(process.filters))


def _by_term(filters: Sequence[csr_array]) -> dict[tuple[Any, Any, int], float]:
    return {
        (source, target, lag): weight
        for lag, matrix in enumerate(filters, 1)
        for (target, source), weight in matrix.todok().items()
    }


def recorded(name: str, seed: int, parents: float = 2.0) -> Draw:
    """Record 60 series in one of the `RECORDINGS`, for 2,000 steps and then some to predict."""
    (record, troubles), rng = RECORDINGS[name], np.random.default_rng([seed, 1])
    if "ragged" in name:  # Most series would end before the unseen steps.
        process = troubled(troubles, nodes=60, parents=parents, seed=seed)
        return Draw(record(process.values, rng), process.edges)
    process = troubled(troubles, 60, 2000 + UNSEEN_STEPS, parents, seed=seed)
    if isinstance(data := record(process.values, rng), list):
        return Draw(data[:40], process.edges, data[40:], 4)
    # A value that fills an outage is no reading, and to foresee it is no merit.
    return Draw(data[:2000], process.edges, process.values if "filled" in name else data, 2000)


def four_years(name: str, nodes: int, seed: int) -> Draw:
    """Record hourly series. Of 500, the last 8 million values hold under half of the steps."""
    process = troubled(nodes=nodes, steps=4 * 8766, seed=seed)
    return Draw(LONG_RECORDINGS[name](process.values, np.random.default_rng(seed)), process.edges)


def few_quarters(seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    values = troubled(nodes=108, steps=24, parents=0, seed=seed).values
    values = values + 2 * rng.standard_normal((4, 108))[np.arange(24) % 4]
    return Draw(pd.DataFrame(values, pd.date_range("2014", periods=24, freq="QS")), set())


def rare_events(seed: int, steps: int, passed_on: float = 0.0) -> Draw:
    """Make 0/1 series at a rate of 1%. Each even one may pass its events on to the next."""
    rng = np.random.default_rng(seed)
    events = rng.random((steps, 122)) < 0.01
    events[1:, 1::2] |= events[:-1, ::2] & (rng.random((steps - 1, 61)) < passed_on)
    return Draw(events.astype(int), {(s, s + 1) for s in range(0, 122, 2) if passed_on})


def spike_trains(seed: int) -> Draw:
    """Count the spikes of 30 of 60 neurons that excite each other, and share bursts of input."""
    rng, nodes, steps = np.random.default_rng(seed), 60, 20_000
    synapses = 0.25 * (rng.random((nodes, nodes)) < 0.03) * (1 - np.eye(nodes))
    bursts = np.convolve(rng.random(steps) < 0.005, np.ones(10), "same")
    rates = 0.03 + 0.3 * bursts[:, None] * rng.random(nodes) * (rng.random(nodes) < 0.5)
    counts = np.zeros((steps, nodes))
    for step in range(1, steps):
        counts[step] = rng.poisson(rates[step] + synapses @ counts[step - 1])
    return Draw(counts[:, :30], {(int(s), int(t)) for t, s in np.argwhere(synapses[:30, :30])})


def near_copies(seed: int) -> Draw:
    """Add five noisy copies of each of ten sources. Only edges into the first 20 are judged."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((1000, 20))
    for step in range(1, len(values)):
        values[step] += 0.4 * values[step - 1]
        values[step, 1::2] += 0.3 * values[step - 1, ::2]
    copies = values[:, ::2].repeat(5, axis=1) + 0.15 * rng.standard_normal((len(values), 50))
    edges = {(source, source + 1) for source in range(0, 20, 2)}
    return Draw(np.hstack([values, copies]), edges, targets=range(20))


def graph_process(graph: GraphName, seed: int, nodes: int = 200, steps: int = 1000) -> Draw:
    data, truth = cgp.simulate(graph, nodes=nodes, steps=steps + UNSEEN_STEPS, seed=seed)
    table = cgp.edges(truth)
    edges = set(zip(table["source"], table["target"], strict=True))
    weights = _by_term([cgp.adjacency(truth)])
    return Draw(data.values[:steps], edges, data.values, steps, weights=weights)


def unrelated_stretches(values: np.ndarray, seed: int) -> Draw:
    """Cut each series from a stretch of the record that no other has."""
    steps = len(values) // values.shape[1]
    starts = steps * np.random.default_rng(seed).permutation(values.shape[1])
    return Draw(np.column_stack([values[s : s + steps, n] for n, s in enumerate(starts)]), set())


def across_subjects(seed: int) -> Draw:
    """Take one region's fMRI series from each of 23 people."""
    regions = np.random.default_rng(seed).integers(20, size=23)
    series = [datasets.fmri(n + 2).iloc[:, region] for n, region in enumerate(regions)]
    return Draw(np.column_stack(series), set())


def first_months(seed: int) -> Draw:
    """Take too few months of an ocean for its season to be found, or to show any edge by."""
    return Draw(datasets.PANELS["OSTIA"]()[seed : seed + 43], set())


def planted(unlinked: Callable[[int], Draw], seed: int) -> Draw:
    """Add half of some unrelated series to the other half, one to three steps later."""
    values, rng = unlinked(seed).data, np.random.default_rng(seed)
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    paired = values.shape[1] // 2 * 2
    edges = {(int(s), int(t)) for s, t in rng.permutation(paired).reshape(-1, 2)}
    for source, target in sorted(edges):
        values[3:, target] += 0.4 * np.roll(values[:, source], rng.integers(1, 4))[3:]
    return Draw(values[3:], edges)


def _started_later(data: Any, seed: int) -> Any:
    return data[seed * (1 if isinstance(data, list) else max(len(data) // 50, 1)) :]


def _shuffled(data: Any, seed: int) -> Any:
    """Put the nodes in another order. They keep their labels."""
    if isinstance(data, list):
        return [_shuffled(run, seed) for run in data]
    if not seed:
        return data
    rng = np.random.default_rng(seed)
    if isinstance(data, xr.DataArray):
        return data.isel({dim: rng.permutation(data.sizes[dim]) for dim in data.dims[1:]})
    return pd.DataFrame(data).iloc[:, rng.permutation(data.shape[1])]


def with_known_graph(load: Callable[[], tuple[Any, Edges]], seed: int) -> Draw:
    """A real record has no seed. For each it starts 2% or a run later, with its nodes shuffled."""
    data, edges = load()
    return Draw(_started_later(_shuffled(data, seed), seed), edges, ranked=True)


def held_out(load: Callable[[], Any], seed: int) -> Draw:
    """Keep the last fifth of the steps, or of the runs, to predict."""
    data = _shuffled(load(), seed)
    cut = 4 * len(data) // 5
    draw = Draw(_started_later(data[:cut], seed), unseen=data, first_unseen=cut)
    return replace(draw, unseen=data[cut:], first_unseen=4) if isinstance(data, list) else draw


def beside_gappy_stations(seed: int) -> Draw:
    """Fit all the temperature stations, and judge those that miss at most two days."""
    draw = held_out(datasets.all_stations, seed)
    return replace(draw, judged=(draw.unseen.isna().sum() <= 2).to_numpy())


def three_quarters(load: Callable[[], Any], seed: int) -> Draw:
    data = _started_later(_shuffled(load(), seed), seed)
    return Draw(data[: 3 * len(data) // 4], ahead=data)


def slow_return(seed: int, tied: bool = False) -> Draw:
    """Make series that pass for random walks, and return to a level: alone, or in pairs."""
    shocks = np.random.default_rng(seed).standard_normal((1600 if tied else 400, 30))
    values = lfilter([1], [1, -0.9 if tied else -0.95], shocks, axis=0)
    if tied:
        values[:, ::2] = shocks[:, ::2].cumsum(axis=0)
        values[:, 1::2] += values[:, ::2]
    return Draw(values[: 3 * len(values) // 4], ahead=values)


def halves(load: Callable[[], Any], seed: int) -> Draw:
    data = _shuffled(load(), seed)
    return Draw(data[: len(data) // 2], second=data[len(data) // 2 :])


def fast_river(seed: int) -> Draw:
    return Draw(*river(np.random.default_rng(seed)))


def low_passed(seed: int) -> Draw:
    process = troubled(nodes=10, steps=3000, parents=1, seed=seed)
    return Draw(
        lfilter(firwin(85, 0.35), 1, process.values, axis=0)[85:].astype("f4"), process.edges
    )


def drawn_together(seed: int) -> Draw:
    """Let every other walk close a tenth of its gap to the one before it, in each step."""
    values = np.random.default_rng(seed).standard_normal((1000, 20))
    for step in range(1, len(values)):
        values[step] += (last := values[step - 1])
        values[step, 1::2] += 0.1 * (last[::2] - last[1::2])
    return Draw(values, {(source, source + 1) for source in range(0, 20, 2)})


def subjects(
    rng: np.random.Generator, count: int, means: np.ndarray, spread: float
) -> list[np.ndarray]:
    """Draw runs in which each even series drives the next, with weights that vary between them."""

    def subject() -> np.ndarray:
        values, weights = rng.standard_normal((400, 2 * len(means))), rng.normal(means, spread)
        for step in range(1, len(values)):
            values[step] += 0.4 * values[step - 1]
            values[step, 1::2] += weights * values[step - 1, ::2]
        return values

    return [subject() for _ in range(count)]


def half_with_no_mean(seed: int) -> Draw:
    """Draw 24 subjects. Five of their ten weights have a mean of zero, and so count as no edge."""
    runs = subjects(np.random.default_rng(seed), 24, np.repeat([0.3, 0.0], 5), 0.3)
    return Draw(runs, {(source, source + 1) for source in range(0, 10, 2)})


def two_groups(seed: int, spread: float, change: float = 0.0) -> Draw:
    """Draw twice 12 subjects, whose ten weights vary by `spread`. One may also `change`."""
    rng, is_first = np.random.default_rng(seed), np.arange(10) == 0
    groups = [subjects(rng, 12, 0.25 + first * is_first, spread) for first in (0.0, change)]
    return Draw(groups[0], second=groups[1], switched={(0, 1)} if change else set())


def switched_on(seed: int) -> Draw:
    """Move a window of 2,000 steps on by 400, in which one edge has set in."""
    process = troubled(steps=2400, seed=seed)
    source = min(s for s in range(1, 100) if (s, 0) not in process.edges)
    values = process.values.copy()
    values[2000:, 0] += 0.6 * values[1999:-1, source]
    return Draw(values[:2000], second=values[400:], switched={(source, 0)}, overlaps=True)


def new_day_of_traffic(seed: int) -> Draw:
    data, day = datasets.PANELS["traffic"]()[96 * seed :], 288
    return Draw(data[: 5 * day], second=data[day : 6 * day], switched=set(), overlaps=True)


def _as_edges(load: Callable[[], tuple[Any, Any]]) -> tuple[Any, Edges]:
    """Turn a data set's `truth[target, source]` into pairs of labels."""
    runs, truth = load()
    linked = pd.DataFrame(truth).stack()
    return runs, {(source, target) for target, source in linked.index[linked] if source != target}


def _simulated_cases() -> Iterator[Case]:
    each = {"none": (), **{trouble: (trouble,) for trouble in TROUBLES}}
    for name, troubles in (each | {trouble: (trouble,) for trouble in FURTHER_TROUBLES}).items():
        yield Case("troubles", name, partial(simulated, troubles), seeds=5)
    for pair in combinations(TROUBLES, 2):
        yield Case("pairs", " + ".join(pair), partial(simulated, pair))
    for name, troubles in each.items():
        yield Case("no graph", name, partial(simulated, troubles, parents=0))
    for name, troubles in each.items():
        yield Case("12 series", name, partial(simulated, troubles, nodes=12), seeds=5)
    for name in ("local drivers", "delayed driver", "average reference"):
        yield Case("12 series", name, partial(simulated, (name,), nodes=12), seeds=5)
        yield Case("no graph", name, partial(simulated, (name,), parents=0))
    for nodes in (5, 12):
        dense = partial(simulated, (), nodes=nodes, parents=0.75 * (nodes - 1), weights=(0.1, 0.2))
        yield Case("dense", f"{nodes} series", dense, seeds=5)
    yield Case("look-alikes", "near copies", near_copies, seeds=5)
    yield Case("records", "spike trains", spike_trains)
    yield Case("hard to see", "a fast river", fast_river, seeds=5)
    yield Case("hard to see", "low-passed series", low_passed)
    yield Case("hard to see", "walks that are drawn together", drawn_together, seeds=5)
    yield Case("hard to see", "subjects, half of whose edges have no mean", half_with_no_mean, 5)
    for name in ("none", "rhythms", "drivers"):
        yield Case("1,000 series", name, partial(simulated, each[name], nodes=1000), seeds=2)
    for steps in (30, 50, 100):
        short = partial(simulated, (), nodes=500, steps=steps)
        yield Case("short", f"{steps} steps", partial(short, parents=1, weights=(0.7, 0.7)))
        yield Case("short", f"{steps} steps, no graph", partial(short, parents=0))
    for name in RECORDINGS:
        yield Case("records", name, partial(recorded, name), seeds=5)
        yield Case("records", f"{name}; no graph", partial(recorded, name, parents=0))
    for name, nodes in product(LONG_RECORDINGS, (60, 500)):
        yield Case("four years", f"{name}, {nodes} series", partial(four_years, name, nodes), 2)
    yield Case("records", "24 quarters; no graph", few_quarters, seeds=5)
    yield Case("records", "0/1 events", partial(rare_events, steps=2000, passed_on=0.7))
    for steps in (400, 2000):
        yield Case(
            "records", f"0/1 events, {steps} steps; no graph", partial(rare_events, steps=steps)
        )
    for graph in GRAPHS:
        yield Case("paper", graph.upper(), partial(graph_process, graph))
    yield Case("sweeps", "KR, 3,000 series", partial(graph_process, "kr", nodes=3000), seeds=2)
    for name, spread in (("alike", 0.0), ("varied", 0.15)):
        groups = partial(two_groups, spread=spread)
        yield Case("differences", f"{name} subjects, one population", groups, seeds=20)
        yield Case("differences", f"{name} subjects, one edge", partial(groups, change=0.4), 10)
    yield Case("differences", "an edge sets in", switched_on, seeds=10)
    yield Case("ahead", "a slow return to a level", slow_return)
    yield Case("ahead", "tied walks", partial(slow_return, tied=True))


def _real_cases() -> Iterator[Case]:
    known: dict[str, Callable[[], tuple[Any, Edges]]] = {
        **{name: partial(datasets.known, name) for name in KNOWN},
        "DREAM3": partial(_as_edges, datasets.dream3),
        "NetSim": partial(_as_edges, datasets.netsim),
        "flood": datasets.flood,
    }
    for name, load in known.items():
        yield Case("known", name, partial(with_known_graph, load), seeds=5)
    unlinked: dict[str, Callable[[int], Draw]] = {
        "fMRI across subjects": across_subjects,
        "EEG, own stretches": lambda seed: unrelated_stretches(datasets.eeg().values, seed),
        "wind, own stretches": lambda seed: unrelated_stretches(datasets.wind().to_numpy(), seed),
    }
    for name, draw in unlinked.items():
        yield Case("unlinked", name, draw, seeds=5)
        twin = f"{name.split()[0].rstrip(',')}, with edges added"
        yield Case("unlinked", twin, partial(planted, draw), seeds=5)
    for name, panel in datasets.PANELS.items():
        yield Case("held out", name, partial(held_out, panel))
        yield Case("halves", name, partial(halves, panel), seeds=2)
        if name not in ("DREAM3", "NetSim"):  # Those are many short runs.
            yield Case("ahead", name, partial(three_quarters, panel), seeds=2)
    yield Case("short", "OSTIA, 43 months", first_months, seeds=2)
    yield Case("differences", "a new day of traffic", new_day_of_traffic)
    yield Case("held out", "temperature, among 219", beside_gappy_stations)


def all_cases() -> dict[str, Case]:
    """Return the cases by key. Those on real data are there only if the data are."""
    cases = [*_simulated_cases(), *(_real_cases() if datasets.FOLDER.exists() else ())]
    return {case.key: case for case in cases}
