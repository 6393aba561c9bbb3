"""A profile that all runs share: a response to a stimulus, or each year's effect on all firms.

It makes series rise and fall in turn, in every run alike, which passes for edges. Runs that all
start away from their rest and return to it have a shared course too. But the graph itself brings
that about, and it is good evidence of the edges, so it stays.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import special

from dask_cgp.domains import is_auto
from dask_cgp.errors import counted, warn
from dask_cgp.numerics.arrays import ROUNDING, TINY, Flags, Floats, Ints
from dask_cgp.numerics.levels import means_by, sums_by
from dask_cgp.numerics.signals import less_means_by, mean_of_known, sample_of, shocks_of
from dask_cgp.numerics.significance import CLEAR_NATS, LEVEL
from dask_cgp.treatments.calendar import FEWEST_REPEATS
from dask_cgp.treatments.treatment import Decision, Description, Names, Steps, Treatment, Variables
from dask_cgp.treatments.whole_record import SAMPLED_NODES, NodeRecords, Record, fewest_sharers

TOO_FEW_RUNS = f"under {FEWEST_REPEATS} runs share their steps"
# The profile takes with it whatever a driver does in all runs alike, and the driver's effect then
# comes out too small by that share. This much is within the error of most.
MOST_OF_A_DRIVER = 0.05
# Runs that cover different steps have levels and a profile that are found in turn, so many times.
# Where all cover the same steps, once is exact.
ALTERNATIONS = 10


@dataclass(frozen=True)
class RunProfile(Treatment):
    name, heading, option, result_format = "run profile", "Profile", "run_profile", 4
    absent = False
    on_signal = between_runs = True

    positions: tuple[int, ...]  # that enough runs share, rising
    by_time: bool  # whether runs are lined up by their times, and not by their first steps
    levels: Floats | None = None  # (node, position)

    @classmethod
    def detect(cls, record: Record) -> Decision[Self | None]:
        if not (asked := record.options.run_profile):
            return cls.declined("as asked")
        if (shared := cls._lined_up(record, FEWEST_REPEATS if is_auto(asked) else 2)) is None:
            if not is_auto(asked):
                warn("run_profile has no effect, as the runs share no steps.")
            return cls.declined(TOO_FEW_RUNS)
        if not is_auto(asked):
            return Decision(cls.name, shared.settled(record), "as asked")
        seen = replace(record, on_one_clock=shared.by_time)
        signal = sample_of(seen.sample.signal(seen.trend), SAMPLED_NODES)
        sharing, recovering = _sharers(signal, seen.steps, shared)
        evidence = "the other runs' mean must help to predict a run; the scores count sampled nodes"
        tried = {"share one": sharing.sum(), "do not": (~sharing).sum()}
        if sharing.sum() < fewest_sharers(signal.shape[1]):
            return cls.declined(evidence, tried)
        if 2 * (sharing & recovering).sum() > sharing.sum():
            return cls.declined(
                "the runs recover from their start, as the graph has them do", tried
            )
        if record.share_of_drivers(seen.steps.positions) > MOST_OF_A_DRIVER:
            warn(
                "The runs share a profile, but so does a driver in exog, and it was left for that "
                "to explain. If it does not, false edges follow: pass run_profile=True."
            )
            return cls.declined("it would hide an outside driver", tried)
        return Decision(cls.name, shared.settled(record), evidence, tried)

    def refit(self, record: Record) -> Self | None:
        if shared := self._lined_up(record, FEWEST_REPEATS):
            return shared.settled(record)
        warn(f"The model's run profile is not taken off these data, as {TOO_FEW_RUNS}.")
        return None

    @classmethod
    def _lined_up(cls, record: Record, fewest_runs: int) -> Self | None:
        """Line the runs up by their times if those overlap, as firms' years do, or by start."""
        own = record.own_steps.positions
        for positions in (record.places, own):
            places, place, runs = np.unique(positions, return_inverse=True, return_counts=True)
            if 2 * np.count_nonzero(runs[place] >= fewest_runs) >= len(positions):
                return cls(
                    tuple(places[runs >= fewest_runs].tolist()), bool((positions != own).any())
                )
        return None

    def settled(self, record: Record) -> Self:
        record = replace(record, on_one_clock=record.on_one_clock or self.by_time)
        bare = replace(self, levels=None)
        return replace(self, levels=record.by_node("Finding the profile", _levels, profile=bare)[0])

    def slots(self, positions: Ints) -> Ints:
        """Return each position's place among the profile's; for any other, one past the last."""
        shared = np.array(self.positions)
        return np.where(np.isin(positions, shared), np.searchsorted(shared, positions), len(shared))

    def apply(self, values: Floats, steps: Steps) -> Floats:
        return values - self.invert(np.zeros(values.shape), steps.positions)

    def invert(self, signal: Floats, positions: Ints) -> Floats:
        assert self.levels is not None
        slots, signal = self.slots(positions), signal.copy()
        is_shared = slots < len(self.positions)
        signal[is_shared] += self.levels.T[slots[is_shared]]
        return signal

    @property
    def needs_one_clock(self) -> bool:
        return self.by_time

    @classmethod
    def stored_names(cls) -> list[str]:
        return ["run_profile", "run_step"]

    def store(self) -> tuple[Variables, dict[str, Any]]:
        about = {"long_name": "level that all runs share at each of their steps"}
        return {
            "run_profile": (("node", "run_step"), self.levels, about),
            "run_step": ("run_step", np.array(self.positions)),
        }, {}

    @classmethod
    def load(cls, model: xr.Dataset) -> Self | None:
        if "run_profile" not in model.data_vars:
            return None
        positions = tuple(model["run_step"].values.tolist())
        return cls(positions, "one_clock" in model.attrs, model["run_profile"].values)

    def describe(self, names: Names) -> Description:
        words = f"a level that all runs share at each of {counted(len(self.positions), 'step')}"
        note = f"Took off {words}. run_profile=False leaves that in."
        return Description(True, f"{words}, taken off", note)


def _two_way(signal: Floats, runs: Ints, slots: Ints) -> tuple[Floats, Floats]:
    """Return the (slot, node) means beside a level for each run, and what those levels leave."""
    means, count = np.zeros((slots.max() + 1, signal.shape[1])), slots.max() + 1
    is_balanced = len(signal) == count * len(np.unique(runs))
    for _ in range(1 if is_balanced else ALTERNATIONS):
        within = less_means_by(signal - means[slots], runs) + means[slots]
        means = np.nan_to_num(means_by(within, slots, count))
    return means, within


def _levels(records: NodeRecords, profile: RunProfile) -> tuple[Floats]:
    steps, count = records.steps, len(profile.positions)
    signal = records.pipeline.signal(records.levels, steps)
    means = _two_way(signal, steps.runs, profile.slots(steps.positions))[0]
    # Steps that too few runs share keep their own mean, as they have no level here.
    return ((means[:count] - (means[count] if len(means) > count else 0.0)).T,)


def _sharers(signal: Floats, steps: Steps, profile: RunProfile) -> tuple[Flags, Flags]:
    """Flag the nodes that the other runs' mean helps to predict, and those that are furthest from
    their usual level at the start.

    The help must also be sure with whole runs as the unit, or only some runs may have the profile.
    """
    slots = profile.slots(steps.positions)
    means, within = _two_way(signal, steps.runs, slots)
    others = sums_by(within, slots, len(means))[1][slots] - 1
    left = np.where(others > 0, (within - means[slots]) * (others + 1) / others.clip(1), within)

    floor = ROUNDING * mean_of_known(signal**2) + TINY
    before, after = (shocks_of(steps.apart(own)) ** 2 + floor for own in (within, left))
    ratios = mean_of_known(before).clip(TINY) / mean_of_known(after).clip(TINY)
    nats = np.isfinite(signal).sum(axis=0) * np.log(ratios) / 2
    runs = np.nan_to_num(steps.apart(steps.runs.astype(float))[1:]).astype(int)
    gains = sums_by(before - after, runs, runs.max() + 1)[0]
    error = gains.std(axis=0, ddof=1) / np.sqrt(len(gains))
    is_sure = gains.mean(axis=0) > special.stdtrit(len(gains) - 1, 1 - LEVEL / 2) * error

    course = means[: len(profile.positions)]
    furthest = np.abs(course - np.median(course, axis=0)).argmax(axis=0)
    return (nats > CLEAR_NATS) & is_sure, furthest == 0
