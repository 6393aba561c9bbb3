"""Progress bars on standard error, for work that turns out to be long."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

QUIET_SECONDS = 1.0
LOG_LINE_SECONDS = 10.0


class _Display:
    """A bar on a terminal or in a notebook; a plain line now and then in a log."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._due = time.monotonic() + QUIET_SECONDS
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("")

    def update(self, label: str, done: int, total: int) -> None:
        if not done:
            self._bar.reset(self._task, description=label, total=total)
        self._bar.update(self._task, completed=done)
        if time.monotonic() < self._due:
            return
        if _is_interactive(self._console):
            self._bar.start()
        else:
            self._console.print(f"{label}: {done}/{total}", markup=False, highlight=False)
            self._due = time.monotonic() + LOG_LINE_SECONDS

    def close(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


def _is_interactive(console: Console) -> bool:
    return console.is_terminal or console.is_jupyter


@contextmanager
def showing_progress(wanted: bool | None) -> Iterator[None]:
    """Show the stages run inside. `None` means: if someone is watching."""
    console = Console(stderr=True)
    if wanted is not False and (_display.get() or not (wanted or _is_interactive(console))):
        yield
        return
    display = _Display(console) if wanted is not False else None
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
        if display:
            display.close()


def stage(label: str, total: int) -> Callable[[], None]:
    """Begin a stage of `total` parts, and return the function to call after each."""
    display, done = _display.get(), -1

    def advance() -> None:
        nonlocal done
        done += 1
        if display:
            display.update(label, done, total)

    advance()
    return advance
