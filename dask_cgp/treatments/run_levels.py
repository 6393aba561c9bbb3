"""A level of its own for each run, as subjects have. Levels that nodes share pass for edges."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import special

from dask_cgp.domains import is_auto
from dask_cgp.errors import warn
from dask_cgp.numerics.arrays import ROUNDING, Floats, Ints
from dask_cgp.numerics.levels import half_runs, means_by, run_offsets, sums_by
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.signals import mean_of_known
from dask_cgp.numerics.significance import LEVEL, SURE_Z
from dask_cgp.treatments.treatment import Decision, Description, Names, Steps, Treatment, Variables
from dask_cgp.treatments.whole_record import NodeRecords, Record

# A series remembers more than its last step, so chance may give so many times the variance between
# runs that its carry explains. Ablation: "run levels".
MEMORY_ALLOWANCE = 1.5


@dataclass(frozen=True)
class RunLevels(Treatment):
    name, heading, option, result_format = "run levels", "Levels", "run_levels", 3
    absent = False
    on_signal = is_event = between_runs = True

    # (node, run). New runs have levels of their own, so a model does not keep these, and its
    # predictions follow the level.
    offsets: Floats | None = None

    @classmethod
    def detect(cls, record: Record) -> Decision[Self | None]:
        if not is_auto(asked := record.options.run_levels):
            return Decision(cls.name, cls().settled(record) if asked else None, "as asked")
        (ratios,) = record.by_node("Comparing the runs", _excess_between_runs, trend=record.trend)
        if not len(ratios := ratios[~np.isnan(ratios)]):
            return cls.declined("no series varies within a run")
        freedom = record.run_count - 1
        bars = (
            1 + SURE_Z * np.sqrt(2 / freedom / len(ratios)),
            special.chdtri(freedom, LEVEL / len(ratios)) / freedom,
        )
        scores = np.array([ratios.mean(), ratios.max()]) / bars / MEMORY_ALLOWANCE
        tried = dict(zip(("all nodes", "the most"), scores.tolist(), strict=True))
        evidence = "the variance between runs' means; the scores are that over what chance can give"
        if not scores.max() > 1:
            return cls.declined(evidence, tried)
        if record.share_of_drivers(record.steps.runs) > 0.5:
            warn(
                "The runs differ in level, but so does a driver in exog, and their levels were "
                "left for it to explain. If it does not, false edges follow: pass run_levels=True."
            )
            return cls.declined("they would hide an outside driver", tried)
        return Decision(cls.name, cls().settled(record), evidence, tried)

    def refit(self, record: Record) -> Self:
        return self.settled(record)

    def settled(self, record: Record) -> Self:
        lost = record.pipeline.transform.differences
        return type(self)(*record.by_node("Finding the runs' levels", _offsets, lost=lost))

    def apply(self, values: Floats, steps: Steps) -> Floats:
        return values if self.offsets is None else values - self.offsets.T[steps.runs]

    def apply_to_drivers(self, drivers: Floats, runs: Ints) -> Floats:
        """What a driver adds to a run's level has gone with that."""
        runs = np.unique_inverse(runs)[1]
        return drivers - run_offsets(sums_by(drivers, half_runs(runs), 2 * (runs[-1] + 1)))[runs]

    def level_tolerances(self, model: xr.Dataset) -> float:
        return np.inf

    @property
    def is_kept_whole(self) -> bool:
        return self.offsets is not None

    def store(self) -> tuple[Variables, dict[str, Any]]:
        return {}, {"run_levels": True}

    @classmethod
    def load(cls, model: xr.Dataset) -> Self | None:
        return cls() if model.attrs.get("run_levels") else None

    def describe(self, names: Names) -> Description:
        note = "Each run was given its own level. run_levels=False gives all one."
        return Description(True, "each run has its own", note)


def _offsets(records: NodeRecords, lost: int) -> tuple[Floats]:
    """Return the (node, run) levels. So many steps of each stretch are lost to differences."""
    steps, pipeline = records.steps, records.pipeline
    kept = steps.depths >= lost
    signal = pipeline.signal(records.levels, steps)[kept]
    by_half = sums_by(signal, half_runs(steps.runs[kept]), 2 * (steps.runs[-1] + 1))
    return (run_offsets(by_half).T,)


def _excess_between_runs(records: NodeRecords, trend: Basis) -> tuple[Floats]:
    """Return each node's variance between runs, over that of an autoregression with its carry.

    A random walk's runs lie far apart too, and give about 1. A node that never moves gives NaN.
    """
    signal, runs = records.signal(trend), records.steps.runs
    count, means = runs[-1] + 1, means_by(signal, runs, runs[-1] + 1)
    within = mean_of_known((signal - means[runs]) ** 2)
    between = mean_of_known((means - mean_of_known(means)) ** 2) * count / (count - 1)
    varies = within > ROUNDING**2 * between
    within, between = within[varies], between[varies]
    moves = mean_of_known(records.steps.changes(signal[:, varies]) ** 2)
    decay = (moves / (within + between) / 2).clip(ROUNDING, 2)  # one less the carry
    lengths, shares = np.unique_counts(np.bincount(runs))
    length = round(1 / np.average(1 / lengths, weights=shares))
    lags = np.arange(1, length)[:, None]
    # The share of an autoregression's variance that lies within runs of that length.
    inside = 2 * ((length - lags) * (1 - (1 - decay) ** lags)).sum(axis=0) / length**2
    # No series is taken to even out faster than white noise does.
    ratios = np.full(len(varies), np.nan)
    ratios[varies] = between / within * inside / np.maximum(1 - inside, 1 / length)
    return (ratios,)
