"""Try the ways of filling gaps on values that are known, and blend them by how they fare.

The data's own gaps are laid over other steps, and those values are hidden. That says how far to
lean from the model towards the other series' levels, and how wide the intervals must be.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from dask_cgp.numerics.arrays import TINY, Flags, Floats, Ints
from dask_cgp.numerics.interpolation import steps_since
from dask_cgp.numerics.level_regressions import FEWEST_VALUES, from_levels

Fill = tuple[Floats, Floats]  # means and variances

# Time: so many nodes are judged, on about so many gaps, from up to so many copies of the data's.
JUDGED_NODES, TRIED_GAPS, MOST_COPIES = 48, 1000, 500
# Copies end once they hide this share of all values, or twice it of the judged nodes'. More would
# make the trial much harder than the task.
HIDDEN_SHARE = 0.08
# Values are judged in classes, by their distance from one that was seen. These start the classes.
DISTANCES = (2, 5, 17)
# A class, and a trial, needs so many gaps.
FEWEST_GAPS = 12
# Time: where few long gaps fit into the data at once, up to so many trials are made to get so many.
MOST_TRIALS, ENOUGH_GAPS = 8, 32
# The two are weighed by their precisions, with the levels' variance taken so many times.
HANDICAPS = np.array([np.inf, 16, 8, 4, 2, 1, 1 / 2, 1 / 4, 1 / 16])
# The model's own answer stands unless the trial overrules it by so many standard errors.
OVERRULING_Z = 2.0


@dataclass(frozen=True)
class Blend:
    """By class of distance, the levels' handicap and what widens the standard errors."""

    handicaps: Floats
    factors: Floats

    @classmethod
    def of_the_model(cls) -> Self:
        return cls(np.full(len(DISTANCES) + 1, np.inf), np.ones(len(DISTANCES) + 1))

    @classmethod
    def tried(
        cls, levels: Floats, depths: Ints, smooth: Callable[[Floats], Fill], level: float
    ) -> Self:
        """Make the trial on (step, node) levels. `smooth` gives the model's fill of any."""
        rng, rounds, count = np.random.default_rng(0), list[_Trial](), 0
        while len(rounds) < MOST_TRIALS and count < ENOUGH_GAPS:
            rounds.append(_Trial.of(levels, depths, smooth, rng))
            count += rounds[-1].starts_gap.sum()
        if count < FEWEST_GAPS:
            return cls.of_the_model()
        trial = _Trial(*map(np.concatenate, zip(*rounds, strict=True)))
        classes, gaps = trial.classes, np.cumsum(trial.starts_gap) - 1
        # A model that does better than it claims to was fitted on these very values.
        flattery = np.mean(trial.errors**2 / trial.variances.clip(TINY)).clip(TINY, 1)
        own = trial.errors / np.sqrt(flattery), trial.variances
        errors, variances = _mixed(
            own, (trial.rival_errors, trial.rival_variances), HANDICAPS[:, None]
        )

        losses = errors**2 / trial.node_variances
        members = [_members(classes == own, gaps) for own in range(len(DISTANCES) + 1)]
        best = np.array([losses[:, own].sum(axis=1).argmin() for own in members])
        cells = np.arange(len(gaps))
        best *= _is_sure(losses[0] - losses[best[classes], cells], gaps)
        chosen = best[classes], cells
        misses = np.abs(errors[chosen]) / np.sqrt(variances[chosen].clip(TINY))
        misses /= special.ndtri((1 + level) / 2)
        return cls(
            HANDICAPS[best], np.array([_widening(misses[own], gaps[own], level) for own in members])
        )

    def applied(self, own: Fill, unknown: Flags, depths: Ints) -> Fill:
        """Blend the model's fill of the unknown values."""
        (means, variances), classes = (table.copy() for table in own), _classes(unknown)
        leans = unknown & np.isfinite(self.handicaps)[classes]
        nodes = np.flatnonzero(leans.any(axis=0) & ((~unknown).sum(axis=0) >= FEWEST_VALUES))
        if len(nodes):
            rival = from_levels(*own, unknown, depths, nodes)
            handicaps = np.where(leans, self.handicaps[classes], np.inf)[:, nodes]
            mixed = _mixed((means[:, nodes], variances[:, nodes]), rival, handicaps)
            means[:, nodes], variances[:, nodes] = mixed
        return means, variances * self.factors[classes] ** 2


class _Trial(NamedTuple):
    """Facts of each hidden value, by node and then in time."""

    errors: Floats
    variances: Floats
    rival_errors: Floats
    rival_variances: Floats
    node_variances: Floats
    classes: Ints
    starts_gap: Flags

    @classmethod
    def of(
        cls,
        levels: Floats,
        depths: Ints,
        smooth: Callable[[Floats], Fill],
        rng: np.random.Generator,
    ) -> Self:
        hidden, nodes = _hidden(levels, rng)
        unknown = hidden | np.isnan(levels)
        nodes = nodes[(~unknown[:, nodes]).sum(axis=0) >= FEWEST_VALUES]
        if not (judged := hidden[:, nodes]).any():
            return cls._make(np.empty((len(cls._fields), 0), int))
        means, variances = smooth(np.where(unknown, np.nan, levels))
        (others, their_variances), truth = (
            from_levels(means, variances, unknown, depths, nodes),
            levels[:, nodes],
        )
        tables = (
            *(means[:, nodes] - truth, variances[:, nodes], others - truth, their_variances),
            np.broadcast_to(np.nanvar(truth, axis=0), truth.shape),
            _classes(unknown[:, nodes]),
            np.diff(judged, axis=0, prepend=False),
        )
        return cls._make(table.T[judged.T] for table in tables)


def _hidden(levels: Floats, rng: np.random.Generator) -> tuple[Flags, Ints]:
    """Flag the known values to hide, and return the nodes to judge: first those that have gaps."""
    missing = np.isnan(levels)
    gappy = missing.sum(axis=0) > 0
    varying = np.flatnonzero(np.fmax.reduce(levels) > np.fmin.reduce(levels))
    varying = rng.permutation(varying)
    nodes = varying[np.argsort(~gappy[varying], kind="stable")][:JUDGED_NODES]
    hidden, copied = np.zeros_like(missing), np.flatnonzero(gappy)
    for _ in range(MOST_COPIES if len(nodes) else 0):
        # Where few nodes have gaps, others stand in for them.
        onto = rng.permutation(nodes)[: len(copied)] if len(copied) < len(nodes) else copied
        hidden[:, onto] |= np.roll(missing[:, copied], rng.integers(len(levels)), axis=0)
        hidden &= ~missing
        is_full = hidden.mean() > HIDDEN_SHARE or hidden[:, nodes].mean() > 2 * HIDDEN_SHARE
        if is_full or np.count_nonzero(np.diff(hidden[:, nodes], axis=0)) > 2 * TRIED_GAPS:
            break
    return hidden, nodes


def _classes(unknown: Flags) -> Ints:
    whole = np.zeros((len(unknown), 1), int)
    before, after = (steps_since(~unknown[::way], whole)[::way] for way in (1, -1))
    return np.searchsorted(DISTANCES, np.minimum(before, after), "right")


def _members(flags: Flags, gaps: Ints) -> Flags:
    """Return a class's values; or, if those lie in too few gaps, all."""
    return flags | (len(np.unique(gaps[flags])) < FEWEST_GAPS)


def _mixed(own: Fill, rival: Fill, handicaps: Floats) -> Fill:
    """Both fills draw on the same values, so their errors are taken to go wholly together."""
    (means, variances), (others, other_variances) = own, rival
    shares = variances / (variances + handicaps * other_variances.clip(TINY))
    spreads = (1 - shares) * np.sqrt(variances) + shares * np.sqrt(other_variances)
    return means + shares * (others - means), spreads**2


def _is_sure(gains: Floats, gaps: Ints) -> bool:
    """Say whether the mean is above 0, with whole gaps as the unit."""
    spread = np.linalg.norm(np.bincount(gaps, gains - gains.mean()))
    return bool(gains.sum() > OVERRULING_Z * spread)


def _widening(misses: Floats, gaps: Ints, level: float) -> float:
    """Return the factor by which intervals hold, if they surely did not. Misses are over 1."""
    excess = (misses > 1) - (1 - level)
    is_off = _is_sure(excess, gaps) or _is_sure(-excess, gaps)
    return float(np.quantile(misses, level)) if is_off else 1.0
