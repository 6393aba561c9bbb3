"""The options of a fit, checked once and then passed round as one value."""

import difflib
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np

from dask_cgp.errors import InputError

METHODS = ("refined", "simplified", "lasso_var")
# Options that only some methods have.
METHODS_WITH = {"concavity": ("refined",)}
PREPARING = ("detrend", "max_gap")
EDGE_LISTS = ("forbidden", "unpenalized")
MAX_LAGS = 100
MAX_DEGREE = 20
# What `time` and `trial` are taken to be when they are not given.
TIME_NAMES = frozenset(
    {
        "time",
        "times",
        "t",
        "date",
        "dates",
        "datetime",
        "timestamp",
        "step",
        "steps",
        "day",
        "month",
        "year",
    }
)
TRIAL_NAMES = frozenset({"trial", "trials", "run", "runs"})


@dataclass(frozen=True)
class FitOptions:
    """See `dask_cgp.fit` for what each means."""

    lags: int | Literal["auto"] = "auto"
    method: str = "refined"
    variable: Hashable | None = None
    time: Hashable | None = None
    trial: Hashable | None = None
    lambda1: float | Literal["auto"] = "auto"
    lambda2: float | Literal["auto"] = "auto"
    concavity: float | Literal["auto"] = "auto"
    density: float | None = None
    forbidden: Any = None
    unpenalized: Any = None
    max_distance: float | None = None
    coordinates: Sequence[str] | None = None
    detrend: Literal["constant"] | int | None = "constant"
    standardize: bool = True
    max_gap: int = 5
    tol: float = 1e-4

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        if not is_auto(self.lags):
            check_whole("lags", self.lags, 1, MAX_LAGS, other='or "auto"')
        check_whole("max_gap", self.max_gap, 0)
        for name, highest in {"lambda1": math.inf, "lambda2": math.inf, "concavity": 1.0}.items():
            if not is_auto(getattr(self, name)):
                check_number(name, getattr(self, name), 0.0, highest, other='or "auto"')
        if self.density is not None:
            check_number("density", self.density, 0.0, 1.0)
            if not is_auto(self.lambda1):
                raise InputError("density chooses lambda1. Give one or the other.")
        if self.max_distance is not None:
            check_number("max_distance", self.max_distance, 0.0)
        for name, methods in METHODS_WITH.items():
            if self.method not in methods and getattr(self, name) != getattr(FitOptions, name):
                raise InputError(
                    f"method={self.method!r} has no {name}; only {', '.join(methods)} can use it."
                )
        check_number("tol", self.tol, 1e-15, 1.0)
        if not (self.detrend is None or _is_word(self.detrend, "constant")):
            check_whole("detrend", self.detrend, 0, MAX_DEGREE, other='or "constant" or None')
        if not isinstance(self.standardize, bool | np.bool_):
            raise InputError(f"standardize must be True or False, not {self.standardize!r}.")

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
    def holds_out(self) -> bool:
        """Say whether anything is chosen on held-out steps."""
        return is_auto(self.lags) or (is_auto(self.lambda1) and self.density is None)

    def as_record(self) -> dict[str, Any]:
        """Return the options as plain JSON values. Of a list of edges, only that it was given."""
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        record |= {name: record[name] is not None for name in EDGE_LISTS}
        return {name: _plain(value) for name, value in record.items()}


def is_auto(value: object) -> bool:
    return _is_word(value, "auto")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if isinstance(value, str) and value in choices:
        return
    nearest = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.{hint}")


def check_whole(
    name: str, value: Any, lowest: int, highest: float = math.inf, other: str = ""
) -> None:
    if isinstance(value, bool) or not (
        isinstance(value, Integral) and lowest <= int(value) <= highest
    ):
        raise _out_of_range(name, value, "a whole number", lowest, highest, other)


def check_number(
    name: str, value: Any, lowest: float, highest: float = math.inf, other: str = ""
) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and lowest <= value <= highest):
        raise _out_of_range(name, value, "a finite number", lowest, highest, other)


def _out_of_range(
    name: str, value: object, kind: str, lowest: float, highest: float, other: str
) -> InputError:
    limits = f"of {lowest:g} or more" if highest == math.inf else f"from {lowest:g} to {highest:g}"
    return InputError(f"{name} must be {kind} {limits}{other and ', ' + other}; got {value!r}.")


def _is_word(value: object, word: str) -> bool:
    return isinstance(value, str) and value == word


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int | float) else str(value)
