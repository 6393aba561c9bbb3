"""The options of a fit, checked once and then passed round as one value."""

import difflib
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from dask_cgp.errors import InputError

METHODS = ("simplified", "lasso_var")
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

    lags: int = 2
    method: str = "simplified"
    variable: Hashable | None = None
    time: Hashable | None = None
    trial: Hashable | None = None
    lambda1: float | Literal["auto"] = "auto"
    lambda2: float | Literal["auto"] = "auto"
    detrend: Literal["constant"] | int | None = "constant"
    standardize: bool = True
    max_gap: int = 5
    tol: float = 1e-4

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_whole("lags", self.lags, 1, MAX_LAGS)
        check_whole("max_gap", self.max_gap, 0)
        for name in ("lambda1", "lambda2"):
            if not is_auto(getattr(self, name)):
                check_number(name, getattr(self, name), 0.0, other='or "auto"')
        check_number("tol", self.tol, 1e-15, 1.0)
        if not (self.detrend is None or _is_word(self.detrend, "constant")):
            check_whole("detrend", self.detrend, 0, MAX_DEGREE, other='or "constant" or None')
        if not isinstance(self.standardize, bool | np.bool_):
            raise InputError(f"standardize must be True or False, not {self.standardize!r}.")

    @property
    def degree(self) -> int:
        """The degree of the trend that is fitted. With `detrend=None` it serves the scale only."""
        return 0 if self.detrend is None or self.detrend == "constant" else int(self.detrend)

    def as_record(self) -> dict[str, Any]:
        """Return the options as plain JSON values."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}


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
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int | float) else str(value)
