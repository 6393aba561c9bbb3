"""Switch each special case of the default fit off, and see what the scorecard loses.

Usage: python -m jobs.scorecard.ablation [SWITCH ...] [--on PART ...] [--processes N]

A switch runs on the cases that it is there for, or on those that `--on` names. It exits with 1 if
any loses nothing: that special case should then be deleted.
"""

import argparse
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pkgutil import resolve_name
from typing import Any
from unittest import mock

import numpy as np

from dask_cgp.choosing.penalty import _gain
from dask_cgp.estimators.filter_coefficients import CoefficientProblem
from dask_cgp.inference.calibration import Placebo
from jobs.benchmarks.harness import print_row
from jobs.scorecard import running, table
from jobs.scorecard.measures import Figures, measure_case

SLOWER = 1.2  # Times vary by 15% between runs.


@dataclass(frozen=True)
class Switch:
    changes: Mapping[str, Any]  # what stands in for each "module:name" of the package
    cases: tuple[str, ...]


def off(name: str, value: Any, *cases: str) -> Switch:
    return Switch({name: value}, cases)


def _nothing(*_: Any) -> int:
    return 0


def _none_flagged(*given: Any) -> np.ndarray:
    """Take an array, last, whose last axis has a place for each term."""
    return np.zeros(given[-1].shape[-1], bool)


def _no_placebo(rows: Any, *_: Any) -> Placebo:
    return Placebo(1.0, np.ones(rows.count))


# A comment in the package that says `Ablation: "name"` refers to one of these.
SWITCHES = {
    "bursts": off("treatments.spikes:IN_BURSTS", 1, "held out: FRED"),
    "effects of spikes": off("treatments.spikes:effect_score", _nothing, "troubles: brief events"),
    "walks among walks": off(
        "numerics.unit_roots:CRITICAL_T_AMONG_WALKS", -2.86, "troubles: walks"
    ),
    "a few walks": off("numerics.unit_roots:LEAST_CARRY_OF_A_FEW", 2, "troubles: a few walks"),
    "try differences": off("treatments.differences:NEARLY_WALKS", 2, "held out: ERA5"),
    "margin for differences": off(
        "choosing.rival_treatments:OVERRULING_GAIN", 0, "pairs: walks + rare"
    ),
    "reach of own lags": off("choosing.reach:STEPS_PER_OWN_LAG", 12, "held out: fMRI"),
    "reach of delays": off("numerics.significance:STEPS_PER_SEARCH", 5, "short: 30", "short: 50"),
    "nodes per factor": off("choosing.factors:NODES_PER_FACTOR", 1, "held out: EEG"),
    "high orders": off("choosing.form:HIGH_ORDER", 99, "known: predators"),
    "smooth fields": off("choosing.form:SMOOTH_CARRY", 2, "held out: traffic"),
    "lasting gain": off("choosing.penalty:_lasting_gain", _gain, "held out: OSTIA"),
    "second lag of factors": off("estimators.interface:FACTOR_LAGS", 1, "troubles: drivers"),
    "ridge on c": off("estimators.refined:RIDGE_PER_WEAK_EDGE", 0, "held out: DREAM3"),
    "factors of shocks": off(
        "inference.edge_tests:_with_factors_of_shocks",
        lambda search, _: search,
        "troubles: drivers",
    ),
    "higher bars on few steps": off("inference.stepwise:PLENTY_OF_STEPS_TO_TEST", 1, "short: 50"),
    "screening again": off("inference.stepwise:SCREENINGS", 1, "pairs: rhythms + volatility"),
    "smooth rows": off("inference.stepwise:SMOOTH_SHARE", 0, "troubles: rhythms"),
    "other delays": off(
        "inference.stepwise:_Search._try_other_delays", _nothing, "troubles: rhythms"
    ),
    "select again": off("inference.stepwise:_are_lost", _none_flagged, "records: 0/1 events, 400"),
    "dominant source": off(
        "inference.stepwise:_Terms.allow_for_dominant_sources", _nothing, "known: flood"
    ),
    "volatility": off("inference.calibration:LEAST_VOLATILITY_GAIN", 9, "troubles: volatility"),
    "one memory": Switch(
        {"inference.calibration:MEMORIES": (0.8,), "inference.calibration:FLOORS": (0.05,)},
        ("known: lorenz_f40",),
    ),
    "placebo check": off("inference.calibration:placebo_check", _no_placebo, "unlinked: fMRI"),
    "coincidences": off("inference.robust_errors:IN_TWO_STEPS", 2, "records: 0/1 events, 400"),
    "missing sources": off(
        "inference.missing_sources:STAND_IN_Z", np.inf, "records: long gaps, rh"
    ),
    "own past seen": off("prepare.own_gaps:WEAKEST_NEEDED_LAG", 2, "records: 10% missing"),
    "run levels": off("treatments.run_levels:MEMORY_ALLOWANCE", np.inf, "records: subjects"),
    "outages": off("treatments.outages:MOST_REPEATED", 0, "records: filled outages"),
    "jumps": off("treatments.jumps:PRICE_OF_PROOF", np.inf, "records: jumps"),
    "calendar": off("treatments.calendar:CALENDAR_GAIN", np.inf, "records: office hours;"),
    "delayed drivers": off("choosing.factors:_edges_per_row", _nothing, "troubles: delayed b"),
    "plain views": off(
        "inference.plain_scores:with_plain_views", lambda tested, *_: tested, "known: lorenz_f10"
    ),
    "marks": off("inference.common_causes:CLEARLY_MORE", -np.inf, "troubles: local drivers"),
    "lenders": off("inference.common_causes:MOST_LENDERS", 0, "known: finance_a"),
    "track record": off("analysis.outlook:FEWEST_PAST_STEPS", np.inf, "ahead: a slow return"),
    "benefit for levels": off(
        "analysis.outlook:BENEFITS", dict.fromkeys(range(3), -1), "ahead: a slow return"
    ),
    "shared claims": off(
        "inference.stepwise:_Terms.allow_for_shared_claims", _none_flagged, "short: OSTIA"
    ),
    "settled sweeps": off("estimators.alternating_descent:SETTLED_NATS", 0, "sweeps: KR"),
    "settled trials": off("choosing.cross_validation:SETTLED_MOVE", 1, "halves: A1B"),
    "size of A left free": off(
        "estimators.refined:_loss_in_c",
        lambda pooled, _: CoefficientProblem.from_pooled(pooled),
        "sweeps: KR",
    ),
    "tied walks": off("choosing.rival_treatments:MANY_TIED", 2, "hard to see: walks"),
    "beside the strongest": off("analysis.network:OF_STRONGEST", 0, "hard to see: a fast river"),
    "beside what is shared": off("analysis.network:OF_SHARED", 0, "12 series: rhythms"),
    "ridge on shares": off("inference.shares:RIDGE", 0, "halves: ERA5", "known: services"),
    "garrote": off("inference.discoveries:LEAST_WEIGHT_SHARE", 1, "held out: OSTIA"),
}


@contextmanager
def switched(switch: Switch) -> Iterator[None]:
    """Put the stand-ins in place, also in the modules that have imported the names."""
    with ExitStack() as stack:
        for place, value in switch.changes.items():
            home, _, name = f"dask_cgp.{place}".replace(":", ".").rpartition(".")
            original = getattr(owner := resolve_name(home), name)
            modules = [m for n, m in sys.modules.items() if n.startswith("dask_cgp.")]
            for holder in {owner, *(m for m in modules if vars(m).get(name) is original)}:
                stack.enter_context(mock.patch.object(holder, name, value))
        yield


def _measure(runs: Mapping[str, list[str]], key: str, seed: int) -> dict[str, Figures]:
    """Measure one draw as the package stands, under "", and then under each of its switches."""
    figures = {"": measure_case(key, seed)}
    for name in runs[key]:
        with switched(SWITCHES[name]):
            figures[name] = measure_case(key, seed)
    return figures


def losses(scores: table.Scores, standing: table.Scores) -> list[str]:
    """Say what is worse by more than the seeds' spread, the most first; and what is slower."""
    worse = sorted(
        (own for own in table.changes(scores, standing) if own[2] < 0), key=lambda c: c[2]
    )
    lines = []
    for case, name, _ in worse:
        was, now = (table.MEASURES[name].show(own[case][name]) for own in (standing, scores))
        lines.append(f"{case}: {name} {was} to {now}")
    for case in scores:
        if (ratio := sum(scores[case]["seconds"]) / sum(standing[case]["seconds"])) > SLOWER:
            lines.append(f"{case}: {ratio:.1f} times as slow")
    return lines


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("switches", nargs="*", help="by default, all")
    parser.add_argument("--on", nargs="*", help="parts of the scorecard; with none, all of it")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    given = parser.parse_args()
    if unknown := set(given.switches) - SWITCHES.keys():
        parser.error(f"There is no switch {unknown.pop()!r}. There are: {', '.join(SWITCHES)}.")
    names, runs = given.switches or list(SWITCHES), dict[str, list[str]]()
    for name in names:
        for case in running.select(SWITCHES[name].cases if given.on is None else given.on):
            runs.setdefault(case.key, []).append(name)
    scores: dict[str, table.Scores] = {}
    cases = [case for case in running.select([]) if case.key in runs]
    for case, by_seed in running.run(partial(_measure, runs), cases, given.processes):
        for name in by_seed[0]:
            figures = running.by_measure([own[name] for own in by_seed])
            scores.setdefault(name, {})[case.key] = figures
    lost = {name: losses(scores[name], scores[""]) for name in names}
    print_row(["Switched off", "What is lost"], header=True)
    for name, lines in lost.items():
        print_row([name, "; ".join(lines) or "**nothing**"])
    return int(not all(lost.values()))


if __name__ == "__main__":
    raise SystemExit(main())
