"""Text for people. Names from users' data are shown, never obeyed."""

import json
import re
import sys
from collections.abc import Iterable
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import TextIO

from dask_cgp.redaction import redact

_PREFIXES = {"info": "", "warning": "Note: ", "error": "Error: "}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


as_json: ContextVar[bool] = ContextVar("as_json", default=False)


def say(text: str, file: TextIO | None = None, level: str = "info") -> None:
    """Print one line, to standard error by default, with terminal control codes spelled out."""
    if as_json.get():
        line = json.dumps(
            {"time": datetime.now(UTC).isoformat(), "level": level, "message": redact(text)}
        )
    else:
        line = _PREFIXES[level] + _CONTROL.sub(lambda match: repr(match[0])[1:-1], redact(text))
    print(line, file=file or sys.stderr)


def say_table(lines: Iterable[tuple[str, str]], file: TextIO | None = None) -> None:
    for heading, text in lines:
        say(f"{heading:<11}{text}", file)
