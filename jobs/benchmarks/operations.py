"""A model at work: filling gaps, finding incidents, and naming where they began.

Usage: python -m jobs.benchmarks.operations [gaps] [planted] [false] [faults] [time]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV

import dask_cgp as cgp
from jobs import datasets
from jobs.benchmarks.harness import best_time, one_core, print_row
from jobs.benchmarks.troubles import troubled

GAP_STEPS, TRAINED_STEPS, NEW_STEPS = (1, 12, 48, 144), 2000, 200


def table_of(name: str) -> pd.DataFrame:
    panel = datasets.PANELS[name]()
    if isinstance(panel, pd.DataFrame):
        return panel.select_dtypes("number")
    return pd.DataFrame(panel.values.reshape(len(panel), -1))


def with_gaps(table: pd.DataFrame, steps: int, rng: np.random.Generator) -> pd.DataFrame:
    """Hide stretches of so many steps in up to 30 series: as many as make a few percent of each."""
    values = table.to_numpy(float, copy=True)
    for node in rng.permutation(values.shape[1])[:30]:
        for start in rng.integers(
            1, len(values) - steps, np.clip(len(values) // 25 // steps, 1, 20)
        ):
            values[start : start + steps, node] = np.nan
    return pd.DataFrame(values, table.index, table.columns)


def by_ridge(gappy: pd.DataFrame) -> pd.DataFrame:
    """Regress each series on all the others, whose own gaps are interpolated."""
    filled, others = gappy.copy(), gappy.interpolate(limit_direction="both")
    others = (others - others.mean()) / others.std()
    for node in gappy.columns[gappy.isna().any()]:
        seen, terms = gappy[node].notna(), others.drop(columns=node).to_numpy()
        ridge = RidgeCV(np.geomspace(0.01, 1e4, 13)).fit(terms[seen], gappy[node][seen])
        filled.loc[~seen, node] = ridge.predict(terms[~seen])
    return filled


def gaps() -> None:
    """Print root mean squared errors. The model is fitted on the data with their gaps."""
    print_row(
        ["Panel", "Gap", "Interpolation", "Ridge", "`fill_gaps`", "Held", "Seconds"], header=True
    )
    for name in ("traffic", "wind", "temperature"):
        for steps in GAP_STEPS:
            truth = table_of(name)
            gappy = with_gaps(truth, steps, np.random.default_rng(steps))
            seconds, bands = best_time(partial(cgp.fill_gaps, cgp.fit(gappy), gappy), 1)
            hidden = (gappy.isna() & truth.notna()).to_numpy()
            fills = gappy.interpolate(limit_direction="both"), by_ridge(gappy), bands["mean"]
            errors = (
                np.sqrt(np.mean((np.asarray(own) - truth.values)[hidden] ** 2)) for own in fills
            )
            held = ((bands["lower"] <= truth.values) & (truth.values <= bands["upper"])).values[
                hidden
            ]
            print_row(
                [
                    name,
                    steps,
                    *(f"{own:.2f}" for own in errors),
                    f"{held.mean():.0%}",
                    f"{seconds:.1f}",
                ]
            )


def with_fault(
    values: np.ndarray, kind: str, node: int, step: int, effects: np.ndarray
) -> np.ndarray:
    """Plant a fault. `effects` are the (step, node) responses to a shock of ordinary size."""
    values, rest = values.copy(), len(values) - step
    if kind == "shock":
        values[step:] += 6 * effects[:rest]
    elif kind == "shift in the process":
        values[step:] += 2 * effects[:rest].cumsum(axis=0)
    elif kind == "shift in the readings":
        values[step:, node] += 3 * values[:, node].std()
    else:
        values[step:, node] = values[step - 1, node] if kind == "stuck" else np.nan
    return values


def planted() -> None:
    """Plant each fault 100 times in one of 200 series, over five processes."""
    kinds = "shock", "shift in the process", "shift in the readings", "stuck", "dead"
    outcomes: dict[str, list[tuple[bool, ...]]] = {kind: [] for kind in kinds}
    for seed in range(5):
        rng, steps = np.random.default_rng(seed), TRAINED_STEPS + 5 * NEW_STEPS
        data, truth = cgp.simulate("kr", nodes=200, steps=steps, seed=seed)
        model = cgp.fit(data.values[:TRAINED_STEPS])
        for node in rng.permutation(200)[:20].tolist():
            new = data.values[rng.integers(TRAINED_STEPS, steps - 100) :][:100]
            effects = cgp.impulse_response(truth, node, steps=100).values
            effects = effects * np.sqrt(truth["noise_variance"].values[node])
            for kind in kinds:
                faulty = with_fault(new, kind, node, 50, effects)
                listed = cgp.anomalies(model, faulty, start=40)
                own = listed.loc[[node in nodes for nodes in listed["nodes"]]]
                first = cgp.root_causes(model, faulty, start=50, end=70)["node"][0]
                outcomes[kind].append((node in set(own["origin"]), len(own) > 1, first == node))
    print_row(
        ["Fault", "Found, with its origin", "Split in two", "First in `root_causes`"], header=True
    )
    for kind, own_outcomes in outcomes.items():
        print_row([kind, *(f"{share:.0%}" for share in np.mean(own_outcomes, axis=0))])


def false() -> None:
    """Count the incidents in the last third of untouched records, over those of the stated rate."""
    print_row(["Record", "Steps", "Incidents", "Over the stated rate", "Kinds"], header=True)
    records = {
        f"simulated: {trouble or 'no trouble'}": [
            troubled([trouble] * bool(trouble), nodes=100, steps=3000, seed=seed).values
            for seed in range(3)
        ]
        for trouble in ("", "heavy tails", "volatility")
    }
    real = "traffic", "wind", "temperature", "EEG", "flood", "volatility", "FRED-MD", "ERA5"
    records |= {name: [table_of(name).to_numpy()] for name in real}
    records["microservices"] = [datasets.incidents()[0].to_numpy()]
    for name, runs in records.items():
        start = 2 * len(runs[0]) // 3
        found = [cgp.anomalies(cgp.fit(own[:start]), own, start=start) for own in runs]
        steps, kinds = sum(own.attrs["steps"] for own in found), pd.concat(found)["kind"]
        ratio = len(kinds) / steps / found[0].attrs["rate"]
        print_row([name, steps, len(kinds), f"{ratio:.1f}", kinds.value_counts().to_dict()])


def faults() -> None:
    normal, incidents = datasets.incidents()
    model, ranks, listed = cgp.fit(normal), [], 0
    for table, noticed, origin in incidents:
        ranks.append(
            cgp.root_causes(model, table, start=noticed)["node"].tolist().index(origin) + 1
        )
        listed += origin in set(cgp.anomalies(model, table)["nodes"].explode())
    print(f"The origins' ranks are {ranks}. `anomalies` has {listed} of them among its nodes.")


def time() -> None:
    data = cgp.simulate("kr", nodes=20_000, steps=1100)[0]
    fitting, model = best_time(partial(cgp.fit, data[:1000]), 1)
    data[1050, 7] += 10
    checking = best_time(partial(cgp.anomalies, model, data, start=1000), 1)[0]
    print(f"The fit takes {fitting:.0f} s, and a check of 100 new steps {checking:.1f} s.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cgp.FitWarning)
    parts = {own.__name__: own for own in (gaps, planted, false, faults, time)}
    with one_core():
        for part in sys.argv[1:] or parts:
            parts[part]()
