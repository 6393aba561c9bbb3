"""Options: their defaults and their checks. They are checked once, then passed round as a value."""

import codecs
import difflib
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, Self, get_args

import numpy as np

from dask_cgp.errors import InputError, warn
from dask_cgp.keywords import (
    Auto,
    CoefficientSource,
    GraphSource,
    Lags,
    Loss,
    MethodName,
    MissingPolicy,
    Route,
    TransformName,
    Transforms,
)

MAX_NODES = 2_000_000
# What `time`, `trial` and `node` are taken to be when they are not given.
TIME_NAMES = frozenset(
    "time times t date dates datetime timestamp step steps day month year period".split()
)
TRIAL_NAMES = frozenset("trial trials run runs".split())
NODE_NAMES = frozenset(
    "node station sensor series site ticker symbol channel gene variable name id".split()
)
# What `where` may pick by, and the values of each field that comes round again.
CALENDAR_FIELDS = {
    "year": None,
    "quarter": range(1, 5),
    "month": range(1, 13),
    "day": range(1, 32),
    "dayofyear": range(1, 367),
    "dayofweek": range(7),
    "hour": range(24),
    "minute": range(60),
}
PAPER_METHODS = ("simplified", "base", "extended")
_PENALISED = ("refined", *PAPER_METHODS, "lasso_var", "svar")
CHOICES = {
    "method": get_args(MethodName),
    "route": get_args(Route),
    "missing": get_args(MissingPolicy),
    "loss": get_args(Loss),
    "a_from": get_args(GraphSource),
    "c_from": get_args(CoefficientSource),
}
# Options that only some methods have. Given to another, they would be ignored in silence.
METHODS_WITH = {
    **dict.fromkeys(("lambda1", "density", "l1_ratio"), _PENALISED),
    **dict.fromkeys(("forbidden", "unpenalized", "max_distance"), _PENALISED),
    **dict.fromkeys(("a_from", "c_from"), PAPER_METHODS),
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
    "factors": (0, 100),
    "max_gap": (0, math.inf),
    **dict.fromkeys(("neighbors", "max_iter"), (1, math.inf)),
}
# Each transform's code in FRED-MD.
TRANSFORM_CODES: dict[Any, int] = {"auto": 1, None: 1, "difference": 2, "log": 4, "log_return": 5}
TRANSFORM_CODES |= {code: code for code in range(1, 8)}
PREPARING = ("detrend", "transform", "season", "missing", "max_gap")
# How one file is spelled says nothing of the next, so only these carry over from a fit.
REMEMBERED = ("variable", "time", "trial", "node", "na_values")
TABLES = ("forbidden", "unpenalized", "graph", "attributes", "exog", "where")
MAX_LAGS = WHOLE_RANGES["lags"][1]
MAX_DEGREE, LONGEST_LAG, MOST_MODES = 20, 2000, 1000
# The most that is looked for unasked. The manual promises each.
MOST_LAGS, LONGEST_OWN_LAG, LONGEST_DELAY, MOST_FACTORS = 8, 48, 8, 12


def is_auto(value: object) -> bool:
    return is_word(value, "auto")


def byte_count(size: int | str) -> int:
    from dask.utils import parse_bytes  # --help needs the options, and not Dask.

    try:
        if (count := parse_bytes(size)) >= 2**20:
            return count
    except (ValueError, AttributeError):
        pass
    raise InputError(f'memory_limit must be a size with its unit, such as "4GiB"; got {size!r}.')


def configured_seconds(name: str, default: float) -> float:
    """Return a wait from Dask's configuration, where it goes by `cgp.NAME`."""
    import dask.utils

    given = dask.config.get(f"cgp.{name}", default)
    with suppress(ValueError, KeyError, IndexError, TypeError):
        if (seconds := dask.utils.parse_timedelta(given)) > 0:
            return seconds
    raise InputError(f'{name} must be a time, such as "90s", "10m" or "6h"; got {given!r}.')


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


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The manual's page on input says what each means."""

    is_side_file: ClassVar[bool] = False

    variable: Hashable | Sequence[Hashable] | None = None
    time: Any = None  # a name or, in a table, a list of them; so too the next
    trial: Any = None
    exog: Any = None
    where: Any = None
    node: Hashable | Sequence[Hashable] | None = None
    time_in: str | None = None
    attributes: Any = None
    na_values: Any = None
    absent_chunks: str = "missing"
    revision: str | None = None
    group: str | None = None
    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    select: Mapping[Hashable, Any] | None = None
    anonymous: bool = False
    requester_pays: bool = False
    storage_options: dict[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name in ("time", "trial"):
            if isinstance(names := getattr(self, name), list) and len(names) < 2:
                object.__setattr__(self, name, names[0] if names else None)
        if not isinstance(self.storage_options, dict | None):
            raise InputError("storage_options must be a dict of the file system's options.")
        if not isinstance(self.select, Mapping | None):
            raise InputError('select must be a dict by coordinate, such as {"lat": slice(50, 60)}.')
        for name in ("anonymous", "requester_pays"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.anonymous and self.requester_pays:
            raise InputError("One who pays cannot be anonymous. Give one or the other.")
        check_choice("absent_chunks", self.absent_chunks, ("missing", "fill_value"))
        pairs = {
            "decimal": (".", ","),
            "date_order": ("dmy", "mdy"),
            "time_in": ("rows", "columns"),
        }
        for name, choices in pairs.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        if self.revision is not None and not (isinstance(self.revision, str) and self.revision):
            raise InputError(
                f"revision must name a branch, tag or snapshot; got {self.revision!r}."
            )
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
    def label_columns(self) -> list[Hashable]:
        return [*_columns(self.node), *_columns(self.trial)]

    @property
    def time_columns(self) -> list[Hashable]:
        return _columns(self.time)

    @property
    def named_columns(self) -> list[Hashable]:
        """Return the columns that are spoken for, and so are no time."""
        return [*self.label_columns, *_columns(self.variable)]

    def is_node(self, column: Hashable) -> bool:
        """Say whether a column is one of a model's nodes, and so a series however it moves."""
        return False

    @property
    def for_side_files(self) -> "ReadingSideFile":
        """Return the options for a file that goes with the series, such as `exog`."""
        shared = "na_values", "storage_options", "decimal", "date_order", "encoding"
        return ReadingSideFile(**{name: getattr(self, name) for name in shared})

    @property
    def marks(self) -> list[str]:
        """Return `na_values` as texts."""
        return [] if self.na_values is None else [str(m) for m in np.ravel(self.na_values).tolist()]

    @property
    def sentinels(self) -> list[float]:
        """Return those of `na_values` that are numbers."""
        return [float(mark) for mark in self.marks if _is_number(mark)]

    @property
    def words_for_missing(self) -> list[str]:
        return [mark for mark in self.marks if not _is_number(mark)]


@dataclass(frozen=True, kw_only=True)
class ReadingKnownSeries(ReadOptions):
    series: frozenset[str] = frozenset()  # a model's nodes

    @classmethod
    def of(cls, options: ReadOptions, series: Iterable[Hashable]) -> Self:
        reading = {option.name: getattr(options, option.name) for option in fields(ReadOptions)}
        return cls(**reading, series=frozenset(map(str, series)))

    def is_node(self, column: Hashable) -> bool:
        return str(column) in self.series


@dataclass(frozen=True, kw_only=True)
class ReadingSideFile(ReadOptions):
    """A side file may come from elsewhere than the series, and be spelled in another way.

    So `decimal`, `date_order` and `encoding` settle only what it leaves open.
    """

    is_side_file: ClassVar[bool] = True


def _columns(option: Any) -> list[Hashable]:
    """Return all that an option may name: itself, or its parts."""
    if isinstance(option, str):
        return [option, *(part.strip() for part in option.split(","))]
    return list(option) if isinstance(option, list | tuple) else [option]


def _is_number(text: str) -> bool:
    with suppress(ValueError):
        return isinstance(float(text), float)
    return False


@dataclass(frozen=True, kw_only=True)
class EstimatorOptions:
    """What the estimators and the penalty search see. `dask_cgp.fit` says what each means."""

    method: MethodName = "refined"
    lambda1: float | Auto = "auto"
    lambda2: float | Auto = "auto"
    lambda3: float | Auto = "auto"
    concavity: float | Auto = "auto"
    density: float | None = None
    l1_ratio: float = 1.0
    loss: Loss = "squared"
    huber_threshold: float = 1.345
    a_from: GraphSource = "first"
    c_from: CoefficientSource = "data"
    tol: float = 1e-4
    max_iter: int | None = None


@dataclass(frozen=True, kw_only=True)
class FitOptions(ReadOptions, EstimatorOptions):
    """All the options of `dask_cgp.fit`, which takes its defaults from here."""

    lags: int | Auto = "auto"
    own_lags: Lags = "auto"
    max_delay: Lags = "auto"
    factors: int | Auto = "auto"
    graph: Any = None
    neighbors: int = 8
    length_scale: float | None = None
    forbidden: Any = None
    unpenalized: Any = None
    max_distance: float | None = None
    coordinates: Sequence[str] | None = None
    detrend: Literal["constant"] | int | None = "constant"
    standardize: bool = True
    transform: Transforms = "auto"
    season: float | Sequence[float] | Auto | None = "auto"
    despike: bool | Auto = "auto"
    run_levels: bool | Auto = "auto"
    stable: bool | Auto = "auto"
    missing: MissingPolicy = "auto"
    max_gap: int = 5
    route: Route = "auto"
    regions: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if hasattr(self.transform, "items"):
            by_node = {node: _transform(node, name) for node, name in self.transform.items()}  # type: ignore[union-attr]
            object.__setattr__(self, "transform", by_node)
        elif self.transform is not None:
            check_choice("transform", self.transform, ("auto", *get_args(TransformName)))
        for name in filter(self.is_given, ("own_lags", "max_delay")):
            many = isinstance(given := getattr(self, name), list | tuple | range | np.ndarray)
            for lag in given if many else [given]:
                highest = LONGEST_LAG if many else MAX_LAGS
                check_whole(name, lag, int(many), highest, 'a list of lags, or "auto"')
        for name in ("despike", "run_levels", "stable"):
            if not (is_auto(given := getattr(self, name)) or isinstance(given, bool | np.bool_)):
                raise InputError(f'{name} must be "auto", True or False, not {given!r}.')
        if isinstance(self.regions, Real):
            check_whole("regions", self.regions, 2, MOST_MODES, '"auto", or a label for each node')
        for period in self.periods:
            check_number("season", period, 2.0, other="the steps in a cycle")
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for check, ranges in ((check_number, RANGES), (check_whole, WHOLE_RANGES)):
            for name in filter(self.is_given, ranges):
                other = 'or "auto"' if is_auto(getattr(FitOptions, name)) else ""
                lowest, highest = ranges[name]
                check(name, getattr(self, name), lowest, highest, other)
        self._check_together()
        if not (self.detrend is None or is_word(self.detrend, "constant")):
            check_whole("detrend", self.detrend, 0, MAX_DEGREE, other='or "constant" or None')
        if not isinstance(self.standardize, bool | np.bool_):
            raise InputError(f"standardize must be True or False, not {self.standardize!r}.")

    def _check_together(self) -> None:
        if self.graph is not None and self.is_given("method"):
            raise InputError("With a known graph only c is fitted. Leave method out.")
        for name in filter(self.is_given, METHODS_WITH):
            if self.algorithm not in METHODS_WITH[name]:
                chosen = "A known graph" if self.graph is not None else f"method={self.method!r}"
                raise InputError(
                    f"{chosen} has no use for {name}. It serves: {', '.join(METHODS_WITH[name])}."
                )
        huber_var = self.algorithm == "lasso_var" and self.loss == "huber"
        if self.exog is not None and (self.algorithm not in ("refined", "lasso_var") or huber_var):
            raise InputError(
                'exog serves the refined method, and "lasso_var" with the squared loss. Use one of '
                "those."
            )
        if self.route == "wide" and self.needs_gram:
            raise InputError(
                "The wide route serves refined, simplified and lasso_var. Leave route out."
            )
        if self.density is not None and not is_auto(self.lambda1):
            raise InputError("density chooses lambda1. Give one or the other.")
        if self.l1_ratio < 1 and self.is_given("concavity") and self.concavity:
            raise InputError("An elastic net has no concavity. Give l1_ratio or concavity.")

    def warn_of_idle(self) -> None:
        """Name the options that were given, and that the others leave with nothing to do."""
        method, commutes = self.algorithm, self.is_dense
        serves = {
            **{
                name: (method == "refined" or not np.any(getattr(self, name)), 'method="refined"')
                for name in ("own_lags", "max_delay", "factors", "despike", "stable")
            },
            "lambda2": (method not in ("lasso_var", "svar"), "the methods that fit c"),
            "lambda3": (commutes, 'base, extended and a_from="commutator"'),
            "max_iter": (method in ("refined", "base", "extended"), "refined, base and extended"),
            "huber_threshold": (self.loss == "huber", 'loss="huber"'),
            "max_gap": (self.missing in ("auto", "fill"), 'missing="auto"'),
        }
        for name, (used, where) in serves.items():
            if self.is_given(name) and not used:
                warn(f"{name} has no effect here. It is for {where}.")

    def is_given(self, name: str) -> bool:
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

    @property
    def solves_rows_apart(self) -> bool:
        """Say whether each node can be fitted on its own steps."""
        return not (self.is_dense or (self.needs_gram and self.loss == "huber"))

    @classmethod
    def preparing_like(cls, attrs: Mapping[str, Any]) -> Self:
        """Return options that prepare data as they were for the model with these attrs."""
        recorded = attrs.get("options", {})
        return cls(
            lags=attrs["lags"], **{name: recorded[name] for name in PREPARING if name in recorded}
        )

    @property
    def degree(self) -> int:
        """The degree of the trend that is fitted. With `detrend=None` it serves the scale only."""
        return 0 if self.detrend is None or self.detrend == "constant" else int(self.detrend)

    @property
    def periods(self) -> list[float]:
        return [] if self.season is None or is_auto(self.season) else np.ravel(self.season).tolist()

    @property
    def longest_fill(self) -> int:
        """Return the longest gap that is interpolated as the series are read."""
        return self.max_gap if self.missing in ("auto", "fill") else 0

    @property
    def tunes_penalty(self) -> bool:
        """Say whether lambda1 is chosen on held-out steps."""
        return self.algorithm in _PENALISED and is_auto(self.lambda1) and self.density is None

    @property
    def cross_validates(self) -> bool:
        """Say whether anything is chosen on held-out steps."""
        return is_auto(self.lags) or self.tunes_penalty

    @property
    def adapts(self) -> bool:
        """Say whether anything at all is chosen by the data, and so can go out of date."""
        chosen = self.own_lags, self.max_delay, self.factors, self.transform, self.season
        automatic = any(map(is_auto, (*chosen, self.despike))) or isinstance(self.transform, dict)
        return self.cross_validates or (self.algorithm == "refined" and automatic)

    def for_estimators(self) -> EstimatorOptions:
        return EstimatorOptions(**{f.name: getattr(self, f.name) for f in fields(EstimatorOptions)})

    def as_record(self) -> dict[str, Any]:
        """Return the options as plain JSON values. Of a table, only that it was given."""
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        del record["storage_options"]
        record |= {name: record[name] is not None for name in TABLES}
        if not isinstance(self.regions, Integral | str | None):
            record["regions"] = True
        return {name: _plain(value) for name, value in record.items()}


def _transform(node: Any, given: Any) -> Any:
    """Check one node's transform. A file has no None, and a table reads a code as a float."""
    name = None if is_word(given, "none") else given
    if isinstance(name, bool | np.bool_) or not (
        isinstance(name, Hashable) and name in TRANSFORM_CODES
    ):
        raise InputError(
            f"The transform of {node!r} must be one of 'auto', 'difference', 'log', 'log_return', "
            f"None, or a code of FRED-MD from 1 to 7; got {given!r}."
        )
    return int(name) if isinstance(name, Real) else name


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(part) for part in value]
    value = value.item() if isinstance(value, np.generic) else value
    finite = isinstance(value, float) and math.isfinite(value)
    return value if value is None or finite or isinstance(value, str | int) else str(value)
