"""Today's interface holds all of the release's, and the program in `test_use_*.py` uses it all.

The checks are those of the first release, pointed at this one's interface. The three programs
count together, so whatever is new must be used in this folder.
"""

import ast
import json
from pathlib import Path

import pytest

from .. import test_interface as first
from ..c1a6567 import test_interface as second
from .cases import ALL_FLAGGED, ALL_READINGS, NEW_OPTIONS, REVISIONS, SAMPLES

RELEASED = json.loads((SAMPLES / "interface.json").read_text())
# JSON has made a list of this tuple.
KINDS = RELEASED["functions"]["dask_cgp.edge_scores"]["kinds"]
KINDS["default"] = tuple(KINDS["default"])
PROGRAM = [
    node
    for file in Path(__file__).parent.glob("test_use_*.py")
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
]
# No name here is one of the earlier programs', whose calls would else count for these options.
TABLES = {
    "NEW_OPTIONS": [NEW_OPTIONS],
    "REVISIONS[source]": REVISIONS.values(),
    "ALL_READINGS[source]": ALL_READINGS.values(),
    "ALL_FLAGGED[source]": ALL_FLAGGED.values(),
}


@pytest.fixture(autouse=True)
def _this_release(monkeypatch):
    monkeypatch.setattr(first, "RELEASED", RELEASED)
    monkeypatch.setattr(first, "PROGRAM", first.PROGRAM + second.PROGRAM + PROGRAM)
    monkeypatch.setattr(first, "TABLES", first.TABLES | second.TABLES | TABLES)


@pytest.mark.parametrize("module", RELEASED["names"])
def test_every_name_is_still_public(module):
    first.test_every_name_is_still_public(module)


@pytest.mark.parametrize("function", RELEASED["functions"])
def test_every_call_is_still_valid(function):
    first.test_every_call_is_still_valid(function)


def test_every_command_is_still_offered(cli):
    first.test_every_command_is_still_offered(cli)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_every_flag_is_still_offered(command, cli):
    first.test_every_flag_is_still_offered(command, cli)


def test_the_program_uses_every_name():
    first.test_the_program_uses_every_name()


@pytest.mark.parametrize("function", RELEASED["functions"])
def test_the_program_passes_every_argument(function):
    first.test_the_program_passes_every_argument(function)


def test_the_program_passes_every_flag():
    first.test_the_program_passes_every_flag()


def test_the_program_sets_every_key_of_a_job():
    first.test_the_program_sets_every_key_of_a_job()
