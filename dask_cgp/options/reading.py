"""The options that say how input is to be read."""

import codecs
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from dask_cgp.errors import InputError
from dask_cgp.options.checks import check_choice, check_whole, nearest_hint

MAX_NODES = 2_000_000
# What `time`, `trial` and `node` are taken to be when they are not given.
TIME_NAMES = frozenset(
    "time times t date dates datetime timestamp step steps day month year period".split()
)
TRIAL_NAMES = frozenset("trial trials run runs".split())
NODE_NAMES = frozenset(
    "node station sensor series site ticker symbol channel gene variable name id".split()
)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The manual's page on input says what each means."""

    variable: Hashable | Sequence[Hashable] | None = None
    time: Hashable | None = None
    trial: Hashable | None = None
    node: Hashable | None = None
    attributes: Any = None
    na_values: Any = None
    absent_chunks: str = "missing"
    group: str | None = None
    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    storage_options: dict[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.storage_options, dict | None):
            raise InputError("storage_options must be a dict of the file system's options.")
        check_choice("absent_chunks", self.absent_chunks, ("missing", "fill_value"))
        for name, choices in {"decimal": (".", ","), "date_order": ("dmy", "mdy")}.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        if self.header is not None:
            check_whole("header", self.header, 0, other="the header's line, or 0 for none")
        if self.separator is not None and len(str(self.separator)) != 1:
            raise InputError(f"separator must be one character; got {self.separator!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(f"encoding={self.encoding!r} is unknown. One is 'cp1252'.") from None

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **further: Any) -> Self:
        """Pick the options out of a function's arguments."""
        names = {option.name for option in fields(cls)} & arguments.keys()
        return cls.named(**{name: arguments[name] for name in names}, **further)

    @classmethod
    def named(cls, **given: Any) -> Self:
        """Build the options from a caller's `**options`, naming any that does not exist."""
        known = [option.name for option in fields(cls)]
        for name in given.keys() - known:
            raise InputError(f"There is no option {name!r}.{nearest_hint(name, known)}")
        return cls(**given)

    @property
    def variables(self) -> list[Hashable]:
        if self.variable is None:
            return []
        return list(self.variable) if isinstance(self.variable, list | tuple) else [self.variable]

    @property
    def marks(self) -> list[str]:
        """Return `na_values` as texts."""
        return [] if self.na_values is None else [str(m) for m in np.ravel(self.na_values).tolist()]

    @property
    def sentinels(self) -> list[float]:
        """Return those of `na_values` that are numbers."""
        numbers = []
        for mark in self.marks:
            with suppress(ValueError):
                numbers.append(float(mark))
        return numbers
