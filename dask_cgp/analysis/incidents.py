"""Incidents in new data: alarms by node, joined into events."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.analysis.inspection import Inspection
from dask_cgp.domains import check_number
from dask_cgp.inference.habits import Habits
from dask_cgp.inference.origins import unexplained
from dask_cgp.inference.surprises import Judge, Surprises
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.numerics.alarms import (
    HIGHEST_RATE,
    LONGEST_SHIFT,
    LOWEST_RATE,
    RATE,
    SHIFT_STEPS,
    SPELLS,
    limits_of,
    onset,
    views_of,
)
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.graph_filters import filter_columns
from dask_cgp.numerics.interpolation import gap_spans
from dask_cgp.numerics.significance import SURE_Z

# Memory: a task judges about so many values.
JUDGED_VALUES = 2**21
# Alarms that begin within so many steps of one another are one event, linked or not.
TOGETHER_STEPS = 2


class Alarm(NamedTuple):
    """A stretch of steps, both ends included, at which one node is out of the ordinary."""

    node: int
    start: int
    end: int
    score: float  # over the limit
    kind: str
    own_doing: float  # as `unexplained` has it


def anomalies(
    model: xr.Dataset,
    data: Data,
    *,
    start: Any = None,
    rate: float = RATE,
    **reading: Unpack[ReadKeywords],
) -> pd.DataFrame:
    """List the incidents in `data`: events that the model did not expect.

    Each step is set against its prediction from the steps before. The limits come from the model's
    errors on the data that it was fitted on, so heavy tails raise them. Alarms that begin together,
    or that overlap at linked nodes, are one incident.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`, best one from before the steps in question.
    data : path, URL, Dataset, DataArray, DataFrame or array
        One run, as `fit` takes it. Nodes are matched to the model's by label.
    start : label of the data's time, optional
        The first step to judge; its position if the data have no time. By default, all are judged.
        A model that has no record of its past errors learns them from the steps before.
    rate : float, default 0.004
        The false alarms to expect for each step, over all nodes together; from 1e-6 to 0.05.
    **reading
        `variable`, `time`, `trial`, `exog`, `where` and the reading options of `fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each incident, in time order; `attrs` has the `rate` and the `steps` judged:

        - `start`, `end`: its first and last step. One that was under way may start before `start`.
        - `score`: how many times its limit the highest alarm was.
        - `origin`: the node that its drivers explain least, as in `root_causes`.
        - `nodes`: a list of all that it reached, the origin first and the others in time order.
        - `kind`: what the origin showed. That is a "shock" in one step, a "shift" over several, or
          "unrest" among many nodes; or it is "stuck" at one value, or "dead".

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, _ = cgp.simulate("kr", nodes=10, steps=1020, lags=1)
    >>> model = cgp.fit(data[:1000], lags=1, factors=0)
    >>> data[1010, 3] += 10
    >>> cgp.anomalies(model, data, start=1000)[["start", "origin", "kind"]].values.tolist()
    [[1010, 3, 'shock']]
    """
    check_number("rate", rate, LOWEST_RATE, HIGHEST_RATE)
    inspection = Inspection.of(model, data, reading).between(start, None)
    alarms, names = alarms_in(inspection, rate), model["node"].values
    rows = []
    for _, own in alarms.groupby(_incidents_of(alarms, inspection)):
        # A shift's first step is known only roughly.
        early = own[own["start"] <= own["start"].min() + LONGEST_SHIFT]
        origin = own.loc[early["own_doing"].idxmax()]
        nodes = dict.fromkeys([origin["node"], *own["node"]])
        reached = names[list(nodes)].tolist()
        facts = own["score"].max(), reached[0], reached, origin["kind"]
        rows.append((own["start"].min(), own["end"].max(), *facts))
    table = pd.DataFrame(rows, columns=["start", "end", "score", "origin", "nodes", "kind"])
    table = table.astype({"start": int, "end": int, "score": float})
    table = table.sort_values("start", kind="stable", ignore_index=True)
    table = table.assign(**{end: inspection.labels[table[end]] for end in ("start", "end")})
    table.attrs = {"rate": rate, "steps": inspection.stop - inspection.start}
    return table


def alarms_in(inspection: Inspection, rate: float) -> pd.DataFrame:
    """Return a table of `Alarm`, in time order. Each block of time is judged on a worker."""
    habits, series, judge = inspection.habits, inspection.series, inspection.judge
    limits = limits_of(habits.tails, int(judge.predictor.used.sum()), rate)
    longest_spell = max(
        limits[name] * (lengths.max() + 1)
        for name, lengths in (("stuck", habits.sizes.still), ("dead", habits.sizes.missing))
    )
    halo = judge.predictor.memory + LONGEST_SHIFT + int(longest_spell) + 1
    size = max(JUDGED_VALUES // series.nodes, 2 * halo)
    starts = np.arange(inspection.start, inspection.stop, size)
    windows = np.column_stack(
        [(starts - halo).clip(0), starts, (starts + size).clip(max=inspection.stop)]
    )
    given = _Rules(judge, habits, limits, inspection.panel.where)
    blocks = series.by_window("Looking for incidents", _alarms, given, windows)
    table = pd.DataFrame([alarm for block in blocks for alarm in block], columns=Alarm._fields)
    return table.sort_values(["start", "score"], ascending=[True, False], ignore_index=True)


@dataclass(frozen=True)
class _Rules:
    judge: Judge
    habits: Habits
    limits: dict[str, float]
    picked: Flags | None


def _alarms(rules: _Rules, values: np.ndarray, skip: int, first: int, **frame: Any) -> list[Alarm]:
    found = rules.judge.surprises(values, picked=rules.picked, first=first, **frame)
    lead = min(skip, LONGEST_SHIFT)
    found, first = found[skip - lead :], first + skip - lead
    z, *spells = rules.habits.sizes.in_units(found)
    views = {name: view / rules.limits[name] for name, view in views_of(z, *spells).items()}
    # Unrest is laid at the nodes that stand out most in it.
    sizes = np.nan_to_num(np.abs(z))
    views["unrest"] = views["unrest"] * (sizes >= sizes.max(axis=1, keepdims=True).clip(max=SURE_Z))
    is_alarm = np.logical_or.reduce([view > 1 for view in views.values()])
    is_alarm[:lead] = False
    if not is_alarm.any():
        return []
    own_doing, alarms = unexplained(found, rules.judge, rules.habits, is_alarm.any(axis=1)), []
    for node, begin, stop in gap_spans(is_alarm).tolist():
        ratios = {name: view[begin:stop, node] for name, view in views.items()}
        kind, start, end = _extent(ratios, found, z[:, node], node, begin)
        score = max(own.max() for own in ratios.values())
        doing = own_doing[max(start, 0) : stop, node].max()
        if kind in SPELLS:  # No driver can explain those.
            doing = max(doing, ratios[kind].max() * rules.limits["shock"])
        alarms.append(Alarm(node, first + start, first + end, score, kind, doing))
    return alarms


def _extent(
    ratios: dict[str, Floats], found: Surprises, z: Floats, node: int, begin: int
) -> tuple[str, int, int]:
    """Return an alarm's kind, and the steps at which its cause began and ended."""
    raised = {
        name: np.flatnonzero(own > 1) + begin for name, own in ratios.items() if own.max() > 1
    }
    kind = max(raised, key=lambda name: (name in SPELLS, name != "unrest", ratios[name].max()))
    starts = [steps[0] for steps in raised.values()]
    ends = [steps[-1] for name, steps in raised.items() if name not in SHIFT_STEPS]
    for name, lengths in (("stuck", found.still), ("dead", found.missing)):
        starts += [step + 1 - lengths[step, node] for step in raised.get(name, [])[:1]]
    # A sum passes its limit some steps after a shift began, and stays there after it ended.
    for name in raised.keys() & SHIFT_STEPS.keys():
        first, last = raised[name][[0, -1]]
        earliest = max(first + 1 - SHIFT_STEPS[name], 0)
        starts.append(start := earliest + onset(z[earliest : first + 1]))
        errors = np.nan_to_num(z[start : last + 1]).clip(-SURE_Z, SURE_Z)
        ends.append(start + np.cumsum((errors - errors.mean() / 2) * errors.mean()).argmax())
    return kind.split()[-1], int(min(starts)), int(max(ends))


def _incidents_of(alarms: pd.DataFrame, inspection: Inspection) -> Ints:
    """Number the alarms, which are in time order, by the incident that they belong to.

    Those that begin together continue an incident that has just been at their own origin. Shifts
    are slow to show, and also join one at a linked node. So do shocks, if it has only just come
    there. Unrest is of all nodes. No other node can make one stick or die.
    """
    if not len(alarms):
        return np.empty(0, int)
    nodes, places = np.unique_inverse(alarms["node"].to_numpy())
    effects = filter_columns(inspection.judge.predictor.dynamics, nodes)
    links = sum(map(abs, effects), abs(inspection.habits.precision[:, nodes]))[nodes]
    links = csr_array(links + links.T)
    starts, ends = alarms["start"].to_numpy(), alarms["end"].to_numpy()
    kinds, incidents = alarms["kind"].to_numpy(), np.zeros(len(alarms), int)
    own_doing = alarms["own_doing"].to_numpy()
    latest, (since, until) = np.zeros(len(nodes), int), np.full((2, len(nodes)), -np.inf)
    breaks = np.flatnonzero(np.diff(starts) > TOGETHER_STEPS) + 1
    for number, group in enumerate(np.split(np.arange(len(alarms)), breaks)):
        own, lately = places[group], starts[group[0]] - LONGEST_SHIFT
        if until[near := own[[own_doing[group].argmax()]]] < lately:
            is_unrest, is_slow = (kinds[group] == "unrest").any(), "shock" not in kinds[group]
            near = np.arange(len(nodes)) if is_unrest else links[own].indices
            is_cause = (until if is_slow else since)[near] >= lately
            near = near[is_cause & ~np.isin(kinds[group], SPELLS).any()]
        since[own] = starts[group]
        incidents[group] = latest[own] = latest[near].max() if near.size else number
        np.maximum.at(until, own, ends[group])
    return incidents
