"""What a fit chose by itself, and why."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.choosing.choices import Choices, FreeForm, reasons
from dask_cgp.domains import is_auto
from dask_cgp.errors import InputError, counted
from dask_cgp.model import USED, check_model
from dask_cgp.prepare.dimensions import node_identities
from dask_cgp.stored import StoredModel
from dask_cgp.treatments.pipeline import TREATMENTS

COLUMNS = ["choice", "value", "tried", "evidence", "option"]


def choices(model: xr.Dataset) -> pd.DataFrame:
    """List every decision that was left to the fit, with its rivals and how to overrule it.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit` or `load`.

    Returns
    -------
    pandas.DataFrame
        A row for each decision, in the order in which they were made. What an option settled is
        not listed.

        - `choice`: its name, such as "factors".
        - `value`: what was chosen: a number, True or False, some words, or a tuple of periods or
          of nodes' labels.
        - `tried`: a dict of each rival's score. It is empty where a rule decided alone.
        - `evidence`: the rule, and what the scores are. For a model that was fitted `like`
          another, or by a release that kept no such record, it says so.
        - `option`: the option of `fit` that overrules it.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, _ = cgp.simulate("kr", nodes=12, steps=1000, lags=1)
    >>> factors = cgp.choices(cgp.fit(data, lags=1)).set_index("choice").loc["factors"]
    >>> factors["value"], list(factors["tried"]), factors["option"]
    (0, ['0', '1', '2'], 'factors')
    """
    check_model(model)
    if not StoredModel(model).is_fitted:
        raise InputError("This model was not fitted, so it chose nothing. Pass one from fit.")
    options = model.attrs["options"]
    rows = [
        (name, value, *reasons(model, name), option)
        for name, value, option in _by_the_data(model)
        if _is_open(options, option)
    ]
    if is_auto(options.get("regions")):
        evidence = model.attrs["regions"]["evidence"]
        rows.insert(0, ("regions", model.sizes["node"], {}, evidence, "regions"))
    rows += [row for row in _by_a_rule(model) if _is_open(options, row[-1])]
    return pd.DataFrame(rows, columns=COLUMNS, dtype=object)


def in_words(table: pd.DataFrame, most: int | None = None) -> pd.DataFrame:
    """Spell out the values and the rivals, with up to so many labels in a cell."""

    def spelled(value: Any) -> str:
        if not isinstance(value, tuple):
            return f"{value:.4g}" if isinstance(value, float) else str(value)
        parts = [spelled(p) if isinstance(p, float) else str(p) for p in value[:most]]
        more = f" and {len(value) - len(parts):,} more" if len(parts) < len(value) else ""
        return (", ".join(parts) or "none") + more

    tried = [", ".join(f"{r} ({score:.5g})" for r, score in own.items()) for own in table["tried"]]
    return table.assign(value=list(map(spelled, table["value"])), tried=tried)


def _is_open(options: dict[str, Any], names: str) -> bool:
    """Say whether any of these options left room to choose. A list or a dict settles a part."""
    return any(
        is_auto(options.get(name))
        or isinstance(options.get(name), dict)
        or (name in ("own_lags", "max_delay") and isinstance(options.get(name), list))
        for name in names.split(", ")
    )


def _by_the_data(model: xr.Dataset) -> Iterator[tuple[str, Any, str]]:
    """Yield each choice's name, its value and the option that overrules it."""
    chosen, attrs, names = Choices.of_model(model), model.attrs, node_identities(model)
    if chosen.own_orders is not None:
        for kind in TREATMENTS:
            if attrs["runs"] > 1 or not kind.between_runs:
                own = chosen.pipeline.get(kind)
                value = (
                    own.describe(lambda flags: names[flags].tolist()).value if own else kind.absent
                )
                yield kind.name, value, kind.option
        yield "own lags in tests", int(chosen.own_orders.max()), "own_lags"
        yield "delays", chosen.longest_delay, "max_delay"
        yield "own lags", chosen.longest_own_lag, "own_lags"
        yield "factors", chosen.factors, "factors"
        yield "form", attrs["form"], "own_lags, max_delay, factors"
    if not isinstance(chosen.form, FreeForm):
        yield "lags", chosen.order, "lags"
    if chosen.strength is not None:
        if attrs["method"] == "refined":
            yield "concavity", chosen.concavity, "concavity"
        yield "lambda1", attrs["lambda1"], "lambda1"


def _by_a_rule(model: xr.Dataset) -> Iterator[tuple[str, Any, dict[str, float], str, str]]:
    """Yield the rows of what each fit works out anew, also when it is fitted like another."""
    attrs = model.attrs
    if "tried_lambda2" in model and attrs["method"] != "extended":
        rivals = (f"{value:.3g}" for value in model["tried_lambda2"].values)
        tried = dict(zip(rivals, model["tried_criterion"].values.tolist(), strict=True))
        yield "lambda2", attrs["lambda2"], tried, "the lowest of Schwarz's criterion", "lambda2"
    elif attrs.get("lambda2"):
        yield "lambda2", attrs["lambda2"], {}, "it grows with the number of weak edges", "lambda2"
    if attrs.get("lambda3"):
        evidence = "it grows with the series' variance and the nodes for each step"
        yield "lambda3", attrs["lambda3"], {}, evidence, "lambda3"
    excluded, filled = np.sum(model["status"].values != USED), int(model["filled"].sum())
    unseen = int(np.sum(model.get("unseen", 0)))
    if excluded or filled or unseen or attrs["steps_skipped"]:
        value = (
            f"{counted(filled, 'value')} filled, {counted(attrs['steps_skipped'], 'step')} "
            f"skipped, {counted(excluded, 'node')} excluded"
        ) + f", {counted(unseen, 'value')} left to their own nodes" * bool(unseen)
        evidence = "a few short gaps are filled; " + (
            "any others cost only the node that has them"
            if unseen
            else "a longer one that is left is skipped for all nodes"
        )
        yield "missing values", value, {}, evidence, "missing"
    yield "route", attrs["route"], {}, "the quicker of those that fit the workers' memory", "route"
