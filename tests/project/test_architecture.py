"""The layout that docs/architecture.md describes. `make lint` checks the layers."""

import ast
import re
from collections import Counter
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import dask_cgp as cgp
from tests.paths import ROOT

PACKAGE = Path(cgp.__file__).parent
MODULES = [path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py"]


def test_no_two_modules_share_a_name():
    assert [name for name, count in Counter(m.name for m in MODULES).items() if count > 1] == []


def test_only_the_engine_builds_tasks():
    builders = {
        module.parent.name
        for module in MODULES
        for node in ast.walk(ast.parse(module.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("task", "share")
    }
    assert builders == {"engine"}


def test_the_functions_that_the_architecture_names_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    named = re.findall(r"`([\w/]+)\.py:([\w.]+)`", page)
    assert len(named) > 15
    for module, name in named:
        assert attrgetter(name)(import_module("dask_cgp." + module.replace("/", ".")))
