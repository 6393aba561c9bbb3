"""The options of a fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Self

import numpy as np

from dask_cgp.errors import InputError
from dask_cgp.options.checks import check_choice, check_number, check_whole, is_auto, is_word
from dask_cgp.options.reading import ReadOptions

_PAPER = ("simplified", "base", "extended")
_PENALISED = ("refined", *_PAPER, "lasso_var", "svar")
METHODS = (*_PENALISED, "distance")
CHOICES = {
    "method": METHODS,
    "route": ("auto", "gram", "wide"),
    "missing": ("auto", "fill", "split", "drop", "raise"),
    "loss": ("squared", "huber"),
    "a_from": ("first", "commutator"),
    "c_from": ("data", "filters"),
}
# Options that only some methods have. Given to another, they would be ignored in silence.
METHODS_WITH = {
    **dict.fromkeys(("lambda1", "density", "l1_ratio"), _PENALISED),
    **dict.fromkeys(("forbidden", "unpenalized", "max_distance"), _PENALISED),
    **dict.fromkeys(("a_from", "c_from"), _PAPER),
    **dict.fromkeys(("neighbors", "length_scale"), ("distance",)),
    "concavity": ("refined",),
}
RANGES: dict[str, tuple[Any, Any]] = {
    **dict.fromkeys(("lambda1", "lambda2", "lambda3", "max_distance"), (0.0, math.inf)),
    **dict.fromkeys(("concavity", "density"), (0.0, 1.0)),
    "l1_ratio": (0.01, 1.0),
    "huber_threshold": (0.1, 100.0),
    "length_scale": (1e-100, math.inf),
    "tol": (1e-15, 1.0),
}
WHOLE_RANGES: dict[str, tuple[Any, Any]] = {
    "lags": (1, 100),
    "max_gap": (0, math.inf),
    **dict.fromkeys(("neighbors", "max_iter"), (1, math.inf)),
}
PREPARING = ("detrend", "transform", "season", "missing", "max_gap")
TABLES = ("forbidden", "unpenalized", "graph", "attributes")
MAX_LAGS = WHOLE_RANGES["lags"][1]
MAX_DEGREE = 20


@dataclass(frozen=True)
class FitOptions(ReadOptions):
    """See `dask_cgp.fit` for what each means."""

    lags: int | Literal["auto"] = "auto"
    method: str = "refined"
    lambda1: float | Literal["auto"] = "auto"
    lambda2: float | Literal["auto"] = "auto"
    lambda3: float | Literal["auto"] = "auto"
    concavity: float | Literal["auto"] = "auto"
    density: float | None = None
    l1_ratio: float = 1.0
    loss: str = "squared"
    huber_threshold: float = 1.345
    a_from: str = "first"
    c_from: str = "data"
    graph: Any = None
    neighbors: int = 8
    length_scale: float | None = None
    forbidden: Any = None
    unpenalized: Any = None
    max_distance: float | None = None
    coordinates: Sequence[str] | None = None
    detrend: Literal["constant"] | int | None = "constant"
    standardize: bool = True
    transform: str | None = None
    season: float | Sequence[float] | None = None
    missing: str = "auto"
    max_gap: int = 5
    tol: float = 1e-4
    max_iter: int | None = None
    route: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.transform is not None:
            check_choice("transform", self.transform, ("difference", "log", "log_return"))
        for period in self.periods:
            check_number("season", period, 2.0, other="the steps in a cycle")
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for check, ranges in ((check_number, RANGES), (check_whole, WHOLE_RANGES)):
            for name in filter(self._is_given, ranges):
                other = 'or "auto"' if is_auto(getattr(FitOptions, name)) else ""
                lowest, highest = ranges[name]
                check(name, getattr(self, name), lowest, highest, other)
        self._check_together()
        if not (self.detrend is None or is_word(self.detrend, "constant")):
            check_whole("detrend", self.detrend, 0, MAX_DEGREE, other='or "constant" or None')
        if not isinstance(self.standardize, bool | np.bool_):
            raise InputError(f"standardize must be True or False, not {self.standardize!r}.")

    def _check_together(self) -> None:
        if self.graph is not None and self._is_given("method"):
            raise InputError("With a known graph only c is fitted. Leave method out.")
        for name in filter(self._is_given, METHODS_WITH):
            if self.algorithm not in METHODS_WITH[name]:
                chosen = "A known graph" if self.graph is not None else f"method={self.method!r}"
                raise InputError(
                    f"{chosen} has no use for {name}. It serves: {', '.join(METHODS_WITH[name])}."
                )
        if self.route == "wide" and self.needs_gram:
            raise InputError(
                "The wide route serves refined, simplified and lasso_var. Leave route out."
            )
        if self.density is not None and not is_auto(self.lambda1):
            raise InputError("density chooses lambda1. Give one or the other.")
        if self.l1_ratio < 1 and self._is_given("concavity") and self.concavity:
            raise InputError("An elastic net has no concavity. Give l1_ratio or concavity.")

    def _is_given(self, name: str) -> bool:
        value, default = getattr(self, name), getattr(FitOptions, name)
        return type(value) is not type(default) or value != default

    @property
    def algorithm(self) -> str:
        return self.method if self.graph is None else "known"

    @property
    def is_dense(self) -> bool:
        """Say whether the fit multiplies dense N x N matrices."""
        return self.method in ("base", "extended") or self.a_from == "commutator"

    @property
    def needs_gram(self) -> bool:
        return self.is_dense or self.method == "svar"

    @classmethod
    def preparing_like(cls, attrs: Mapping[str, Any]) -> Self:
        """Return options that prepare data as they were for the model with these attrs."""
        recorded = attrs.get("options", {})
        return cls(
            attrs["lags"], **{name: recorded[name] for name in PREPARING if name in recorded}
        )

    @property
    def degree(self) -> int:
        """The degree of the trend that is fitted. With `detrend=None` it serves the scale only."""
        return 0 if self.detrend is None or self.detrend == "constant" else int(self.detrend)

    @property
    def periods(self) -> list[float]:
        return [] if self.season is None else np.ravel(self.season).tolist()

    @property
    def longest_fill(self) -> int:
        """Return the longest hole that is interpolated as the series are read."""
        return self.max_gap if self.missing in ("auto", "fill") else 0

    @property
    def holds_out(self) -> bool:
        """Say whether anything is chosen on held-out steps."""
        tuned = self.algorithm in _PENALISED and is_auto(self.lambda1) and self.density is None
        return is_auto(self.lags) or tuned

    def as_record(self) -> dict[str, Any]:
        """Return the options as plain JSON values. Of a table, only that it was given."""
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        del record["storage_options"]
        record |= {name: record[name] is not None for name in TABLES}
        return {name: _plain(value) for name, value in record.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(part) for part in value]
    value = value.item() if isinstance(value, np.generic) else value
    finite = isinstance(value, float) and math.isfinite(value)
    return value if value is None or finite or isinstance(value, str | int) else str(value)
