"""Today's interface holds all of the release's, and the program in `test_use_*.py` uses it all.

The checks are those of the earlier release, pointed at this one's interface. The two programs
count together, so whatever is new must be used in this folder.
"""

import ast
import json
from pathlib import Path

import pytest

from .. import test_interface as earlier
from .cases import EVERY_OPTIONS, EVERY_READING, FLAGGED_READINGS, FREE_TERMS, NEW_READINGS, SAMPLES

RELEASED = json.loads((SAMPLES / "interface.json").read_text())
PROGRAM = [
    node
    for file in Path(__file__).parent.glob("test_use_*.py")
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
]
TABLES = {
    "FREE_TERMS": [FREE_TERMS],
    "EVERY_OPTIONS[name]": EVERY_OPTIONS.values(),
    "NEW_READINGS[source]": NEW_READINGS.values(),
    "EVERY_READING[source]": EVERY_READING.values(),
    "FLAGGED_READINGS[source]": FLAGGED_READINGS.values(),
}


@pytest.fixture(autouse=True)
def _this_release(monkeypatch):
    monkeypatch.setattr(earlier, "RELEASED", RELEASED)
    monkeypatch.setattr(earlier, "PROGRAM", earlier.PROGRAM + PROGRAM)
    monkeypatch.setattr(earlier, "TABLES", earlier.TABLES | TABLES)


@pytest.mark.parametrize("module", RELEASED["names"])
def test_every_name_is_still_public(module):
    earlier.test_every_name_is_still_public(module)


@pytest.mark.parametrize("function", RELEASED["functions"])
def test_every_call_is_still_valid(function):
    earlier.test_every_call_is_still_valid(function)


def test_every_command_is_still_offered(cli):
    earlier.test_every_command_is_still_offered(cli)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_every_flag_is_still_offered(command, cli):
    earlier.test_every_flag_is_still_offered(command, cli)


def test_the_program_uses_every_name():
    earlier.test_the_program_uses_every_name()


@pytest.mark.parametrize("function", RELEASED["functions"])
def test_the_program_passes_every_argument(function):
    earlier.test_the_program_passes_every_argument(function)


def test_the_program_passes_every_flag():
    earlier.test_the_program_passes_every_flag()


def test_the_program_sets_every_key_of_a_job():
    earlier.test_the_program_sets_every_key_of_a_job()
