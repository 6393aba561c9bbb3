"""The job file: its sections, checked before anything is started."""

import datetime
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from dask_cgp.analysis.forecasting import LONGEST_HORIZON
from dask_cgp.domains import nearest_hint
from dask_cgp.errors import InputError
from dask_cgp.numerics.alarms import HIGHEST_RATE, LOWEST_RATE, RATE
from dask_cgp.options import TABLES, FitOptions, ReadOptions
from dask_cgp.redaction import remember

_READING = list(ReadOptions.declared())
_MODELLING = [name for name in FitOptions.declared() if name not in _READING]
_PATHS = {"url", "checkpoint", "ca", "cert", "key", *TABLES}
_Instant = datetime.datetime | datetime.date | float | str


def _check_keys(given: Any, known: list[str]) -> Any:
    for key in given if isinstance(given, dict) else ():
        if key not in known:
            raise ValueError(f"has no key {key!r}.{nearest_hint(key, known)}")
    return given


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict) and cls.model_config["extra"] == "forbid":
            _check_keys(given, list(cls.model_fields))
        return given


class Input(_Section):
    model_config = ConfigDict(extra="allow")
    url: str

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_options(cls, given: Any) -> Any:
        return _check_keys(given, ["url", *_READING])


class Model(_Section):
    model_config = ConfigDict(extra="allow")

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_options(cls, given: Any) -> Any:
        return _check_keys(given, [*_MODELLING, "exog", "where"])


class Window(_Section):
    start: _Instant | None = None
    end: _Instant | None = None
    last: int | None = Field(default=None, gt=0)


class Tls(_Section):
    ca: str
    cert: str
    key: str


class Slurm(_Section):
    model_config = ConfigDict(extra="allow")  # The rest is dask-jobqueue's.
    jobs: int = Field(gt=0)
    cores: int = Field(gt=0)
    memory: str


class Cluster(_Section):
    workers: int | None = Field(default=None, gt=0)
    memory_limit: str | None = None
    scheduler: str | None = None
    tls: Tls | None = None
    slurm: Slurm | None = None
    connect_timeout: str | float | None = None
    worker_timeout: str | float | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(map(bool, (self.workers, self.scheduler, self.slurm))) > 1:
            raise ValueError("give only one of workers, scheduler and slurm")
        if self.tls and not (self.scheduler or "").startswith("tls://"):
            raise ValueError("tls needs a scheduler whose address starts with tls://")
        return self


class Output(_Section):
    url: str
    storage_options: dict[str, Any] | None = Field(default=None, repr=False)
    checkpoint: str | None = None
    incremental: bool = True
    keep: int | None = Field(default=None, gt=0)
    fdr: float = Field(default=0.05, gt=0, le=1)


class Forecast(_Section):
    steps: int = Field(default=7, gt=0, le=LONGEST_HORIZON)
    level: float = Field(default=0.95, ge=0.01, le=0.9999)


class Report(_Section):
    data: bool = True  # whether the window is read again, for the network and the residual tests


class Anomalies(_Section):
    rate: float = Field(default=RATE, ge=LOWEST_RATE, le=HIGHEST_RATE)


class JobFile(_Section):
    input: Input
    window: Window = Window()
    model: Model = Model()
    cluster: Cluster = Cluster()
    output: Output
    forecast: Forecast | None = None
    report: Report | None = None
    anomalies: Anomalies | None = None

    @classmethod
    def read(cls, job: "str | os.PathLike[str] | Mapping[str, Any]") -> Self:
        """Paths count from the file's folder, and `${NAME}` comes from the environment."""
        given, folder = (
            (dict(job), Path()) if isinstance(job, Mapping) else (_parse(job), Path(job).parent)
        )
        try:
            return cls.model_validate(_resolved(given, folder))
        except ValidationError as error:
            problems = (
                f"[{'.'.join(map(str, e['loc'][:3]))}] {e['msg'].removeprefix('Value error, ')}"
                for e in error.errors()
            )
            raise InputError(
                f"The job is not valid: {'; '.join(problems).replace('[] ', '')}"
            ) from None


def _parse(path: "str | os.PathLike[str]") -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}.") from None


def _resolved(value: Any, folder: Path | None, key: str = "") -> Any:
    if isinstance(value, Mapping):
        folder = None if key in ("storage_options", "select", "transform") else folder
        section = {name: _resolved(part, folder, name) for name, part in value.items()}
        remember(section if folder is None and key not in ("select", "transform") else {})
        return section
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, str):
        return value
    text = re.sub(r"\$\{(\w+)(?::-([^}]*))?\}", _from_environment, value)
    names_file = key in _PATHS or (key == "regions" and text.endswith(".nc"))
    is_path = folder is not None and names_file and "://" not in text
    is_path = is_path and not (key == "where" and "=" in text)
    links, joint, path = text.rpartition("::")
    return f"{links}{joint}{folder / Path(path).expanduser()}" if folder and is_path else text


def _from_environment(match: re.Match[str]) -> str:
    if (value := os.environ.get(match[1], match[2])) is None:
        raise InputError(f"The job uses the environment variable {match[1]}, which is not set.")
    return value
