"""Text for people. Names from users' data are shown, never obeyed."""

import re
import sys
from collections.abc import Iterable
from typing import TextIO

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def say(text: str, file: TextIO | None = None) -> None:
    """Print one line, to standard error by default, with terminal control codes spelled out."""
    print(_CONTROL.sub(lambda match: repr(match[0])[1:-1], text), file=file or sys.stderr)


def say_table(lines: Iterable[tuple[str, str]], file: TextIO | None = None) -> None:
    for heading, text in lines:
        say(f"{heading:<11}{text}", file)
