"""Checks of single values, with messages that name the option."""

import difflib
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from dask.utils import parse_bytes

from dask_cgp.errors import InputError


def is_auto(value: object) -> bool:
    return is_word(value, "auto")


def byte_count(size: int | str) -> int:
    try:
        if (count := parse_bytes(size)) >= 2**20:
            return count
    except (ValueError, AttributeError):
        pass
    raise InputError(f'memory_limit must be a size with its unit, such as "4GiB"; got {size!r}.')


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if isinstance(value, str) and value in choices:
        return
    hint = nearest_hint(value, choices)
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.{hint}")


def nearest_hint(word: object, choices: Sequence[str]) -> str:
    nearest = difflib.get_close_matches(str(word).lower(), choices, n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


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


def is_word(value: object, word: str) -> bool:
    return isinstance(value, str) and value == word
