"""Which edges differ between two models of separate data.

An edge that both have is tested by the difference of its unshrunk weights. One that a model lacks
is known there only to be under the threshold that it would have had to pass. It is taken to lie
well up towards that, or a weak edge that one fit happened to miss would seem to have changed.
Nor does what one model puts down to its factors, and the other to an edge, count as a change.

A change in c shows at its lag, on each sure edge and each node whose filter it moves. There the
error is taken to be that of lag 1, which is as large as if c were not shared by all of them.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from dask_cgp.analysis.graph import labelled_pairs
from dask_cgp.choosing.choices import Choices
from dask_cgp.domains import check_number
from dask_cgp.errors import InputError, listing, warn
from dask_cgp.model import USED, check_model, dynamics_of, own_steps_of, random_walks_of
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.graph_filters import Dynamics, filter_columns
from dask_cgp.numerics.significance import LEVEL, normal_scores, q_values, sidak
from dask_cgp.prepare.dimensions import node_identities
from dask_cgp.stored import StoredModel

KEY = ["source", "target", "lag"]


def compare(model_a: xr.Dataset, model_b: xr.Dataset, *, fdr: float = 0.05) -> pd.DataFrame:
    """List the edges whose weights differ between two models, surest first.

    The models must be of separate data, such as two periods, seasons or groups: overlapping
    windows share their errors. Fitting the second with `like=` the first keeps their terms alike.
    Where a model has runs whose weights differ, such as subjects, a run is the unit and not a step.

    Parameters
    ----------
    model_a, model_b : xarray.Dataset
        Models of the refined method. Nodes are matched by label, and only those that both use,
        and treat alike, are compared.
    fdr : float, default 0.05
        The false discovery rate, over all pairs.

    Returns
    -------
    pandas.DataFrame
        A row per edge: `source`, `target`, `weight_a`, `weight_b`, their `difference` (b less a),
        its `z` and `q_value`, and the `lag` at which they differ most surely. Weights are unshrunk,
        and NaN where a model did not select the edge, which may be there but weak. The difference
        is then NaN too, and `z` has its sign. On a grid, each end's coordinates follow. A change in
        c gives rows with a lag of 2 or more, in which source and target may be the same node.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, _ = cgp.simulate("kr", nodes=10, steps=1000, lags=1)
    >>> before = cgp.fit(data[:500], lags=1, factors=0)
    >>> len(cgp.compare(before, cgp.fit(data[500:], like=before)))
    0
    """
    check_number("fdr", fdr, 0.0, 1.0)
    models, places = (model_a, model_b), _shared_nodes(model_a, model_b)
    a, b = (_terms(model, own) for model, own in zip(models, places, strict=True))
    table, choices = (
        a.merge(b, how="outer", on=KEY, suffixes=("_a", "_b")),
        [*map(Choices.of_model, models)],
    )
    has_filter = table["lag"].between(2, max(dynamics_of(model).order for model in models))
    table = table[(table["source"] != table["target"]) | has_filter]
    table = table[table["lag"] <= min(own.depth for own in choices)]
    source, target, lag = table[KEY].to_numpy(int).T
    weights, errors = (
        table[[f"{n}_a", f"{n}_b"]].to_numpy(float, copy=True).T for n in ("weight", "error")
    )
    lacking, doubts = (
        np.isnan(weights),
        table[["doubt_a", "doubt_b"]].sum(axis=1).to_numpy(copy=True),
    )
    sizes = [
        _usual_errors(m, own[source], own[target]) for m, own in zip(models, places, strict=True)
    ]
    for side, (model, own) in enumerate(zip(models, places, strict=True)):
        absent = lacking[side]
        errors[side, absent] = (errors[1 - side] * sizes[side] / sizes[1 - side])[absent]
        errors[side, absent] *= _for_least_overlap(model, own[source], own[target])[absent]
        bar = _threshold(model, own[target])
        doubts += absent * np.maximum(bar / 2, bar - 1.5) * errors[side]
        weights[side] = np.nan_to_num(weights[side]) + _implied(
            model, own[source], own[target], lag
        )
    through = (
        _through_factors(m, own[source], own[target], lag)
        for m, own in zip(models, places, strict=True)
    )
    doubts += np.abs(np.subtract(*through))
    difference = weights[1] - weights[0]
    z = np.sign(difference) * (np.abs(difference) - doubts).clip(0) / np.hypot(*errors)
    if any(StoredModel(model).has_run_errors for model in models):
        # Welch's (1947) degrees of freedom. An error from the steps alone has plenty.
        counts = np.array(
            [[model.attrs.get("runs_compared", model.attrs["steps"])] for model in models]
        )
        z = normal_scores(z, np.hypot(*errors) ** 4 / (errors**4 / (counts - 1)).sum(axis=0))
    _, pair, lags = np.unique(
        source * len(places[0]) + target, return_inverse=True, return_counts=True
    )
    z = sidak(z, 1 / lags[pair])
    order = np.argsort(-np.abs(z), kind="stable")
    best = order[np.sort(np.unique(pair[order], return_index=True)[1])]
    q = q_values(z[best], len(places[0]) * (len(places[0]) - 1))
    best, q = best[q <= fdr], q[q <= fdr]
    first, second = np.where(lacking & (weights == 0), np.nan, weights)
    columns = {"weight_a": first, "weight_b": second, "difference": second - first, "z": z}
    columns = {name: own[best] for name, own in columns.items()} | {"q_value": q, "lag": lag[best]}
    return labelled_pairs(model_a, places[0][source[best]], places[0][target[best]], columns)


def _shared_nodes(a: xr.Dataset, b: xr.Dataset) -> tuple[Ints, Ints]:
    for model in (a, b):
        check_model(model)
        if not StoredModel(model).has_errors:
            raise InputError(
                'compare needs standard errors. Fit both again, with method="refined".'
            )
        if model.attrs["runs"] > 1 and not StoredModel(model).has_doubts:
            warn(
                "A model is from a release that did not compare its runs, so what differs between "
                "subjects may pass for a difference between the groups. Fit it again."
            )
    transforms = [model.attrs["options"]["transform"] for model in (a, b)]
    steps = [
        model.attrs["clock"]["step"]
        for model in (a, b)
        if model.attrs["clock"]["kind"] == "calendar"
    ]
    codes = [
        pd.Series(
            StoredModel(model).pipeline.asked.codes, node_identities(model, a).to_flat_index()
        )
        for model in (a, b)
    ]
    if (codes[0] - codes[1]).abs().max() > 0:
        raise InputError(f"The models are of different things: transform is {listing(transforms)}.")
    if len(steps) == 2 and not 0.6 < steps[0] / steps[1] < 1.5:
        raise InputError("The models' steps differ in length, so their weights cannot be compared.")
    if len(set(factors := [Choices.of_model(model).factors for model in (a, b)])) > 1:
        warn(
            f"The models have {factors[0]} and {factors[1]} factors, so their edges do not mean "
            "quite the same, and the q-values may be too small. Fit one with like= the other."
        )
    names, others = node_identities(a), node_identities(b, a)
    there = (
        others.get_indexer(names) if names.nlevels == others.nlevels else np.full(len(names), -1)
    )
    alike = (there >= 0) & (a["status"].values == USED) & (b["status"].values[there] == USED)
    alike &= random_walks_of(a) == random_walks_of(b)[there]
    if alike.sum() < 2:
        raise InputError("The models share no two nodes that both use and treat alike.")
    if left := [*names[~alike], *others.difference(names, sort=False)]:
        warn(
            f"Left out nodes that one model lacks, excludes or alone differences: {listing(left)}. "
            "like= makes two fits treat them alike."
        )
    return np.flatnonzero(alike), there[alike]


def _terms(model: xr.Dataset, nodes: Ints) -> pd.DataFrame:
    """Return the tested terms between these nodes, with the ends as places among them."""
    names = {
        "source": "source",
        "target": "target",
        "weight": "debiased",
        "error": "run_error" if StoredModel(model).has_run_errors else "std_error",
        "fitted": "weight",
        "q_value": "q_value",
    }
    table = pd.DataFrame(
        {n: np.append(model[own], model.get(f"direct_{own}", [])) for n, own in names.items()}
    )
    table["lag"] = np.append(np.ones(model.sizes["edge"]), model.get("direct_lag", [])).astype(int)
    # The tests choose factors of their own, which may take up some of an edge that the model has.
    table["doubt"] = (table["weight"] - table.pop("fitted")).abs() * bool(
        Choices.of_model(model).factors
    )
    for end in ("source", "target"):
        table[end] = pd.Index(nodes).get_indexer(table[end])
    table = table[(table[["source", "target"]] >= 0).all(axis=1)]
    sure = table[(table["lag"] == 1) & ~(table["q_value"] > LEVEL)]  # A node's own has none.
    later = (sure.assign(lag=lag, weight=0.0) for lag in range(2, dynamics_of(model).order + 1))
    return pd.concat([table, *later]).drop_duplicates(KEY)


def _through_factors(model: xr.Dataset, source: Ints, target: Ints, lag: Ints) -> Floats:
    """Return the effect that each source has on its target as a part of the factors."""
    free, effects = dynamics_of(model).free, np.zeros(len(lag))
    if not free:
        return effects
    for own, (_, loadings) in free.by_lag.items():
        at = lag == own
        effects[at] = np.einsum("tf,ft->t", loadings[target[at]], free.factors[:, source[at]])
    return effects


def _usual_errors(model: xr.Dataset, source: Ints, target: Ints) -> Floats:
    steps = own_steps_of(model)
    variances = model["noise_variance"].values[target] / np.minimum(steps[source], steps[target])
    return np.sqrt(variances) / model["scale"].values[source]


def _for_least_overlap(model: xr.Dataset, source: Ints, target: Ints) -> Floats:
    """Return the factor on an edge's error if the gaps of its two ends never coincide.

    The ends then share the fewest steps, and the model may lack the edge only for that reason.
    """
    steps = own_steps_of(model)[[source, target]]
    return np.sqrt(steps.min(axis=0) / (steps.sum(axis=0) - model.attrs["steps"]).clip(1))


def _threshold(model: xr.Dataset, target: Ints) -> Floats:
    """Return the z below which an edge into each target stays out of the model."""
    noise = np.sqrt(model["noise_variance"].values / own_steps_of(model)) / model["scale"].values
    with np.errstate(divide="ignore"):  # A series with no noise admits no further edge.
        bar = (model["penalty"].values / noise)[target]
    if model.attrs["options"]["lambda1"] == "auto":  # What the tests are sure of was then added.
        bar = bar.clip(max=-special.ndtri(0.05 / model.sizes["node"] ** 2))
    return bar.clip(2.0)


def _implied(model: xr.Dataset, source: Ints, target: Ints, lag: Ints) -> Floats:
    """Return what the graph process itself has at later lags, beside any direct term."""
    dynamics, implied = dynamics_of(model), np.zeros(len(lag))
    if (later := (lag > 1) & (lag <= dynamics.order)).any():
        sources, places = np.unique(source[later], return_inverse=True)
        blocks = filter_columns(Dynamics(dynamics.matrices, dynamics.c), sources)
        implied[later] = sparse.vstack(blocks, "csr")[
            lag[later] * dynamics.nodes + target[later], places
        ]
    return implied
