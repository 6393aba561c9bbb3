"""Every public function is documented and typed, and the types follow the options."""

import inspect
import re
import subprocess
import sys
from ast import literal_eval
from dataclasses import fields
from pathlib import Path
from typing import Any, Unpack, get_args, get_origin, get_type_hints

import pytest

import dask_cgp as cgp
from dask_cgp import keywords, plot
from dask_cgp.analysis.summary import Summary
from dask_cgp.options import FitOptions, ReadOptions
from dask_cgp.simulation.topologies import TOPOLOGIES

PUBLIC = [getattr(module, name) for module in (cgp, cgp.gsp, plot) for name in module.__all__]
each_function = pytest.mark.parametrize("function", list(filter(inspect.isfunction, PUBLIC)))


def sections(documented):
    _, *parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(documented), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """Return the type that a section gives for each name that it describes."""
    found = re.findall(r"^(\S.*?)(?: : (.+))?\n    \S", section, re.MULTILINE)
    return {name: kind for names, kind in found for name in names.split(", ")}


def names(options):
    return {field.name for field in fields(options)}


@each_function
def test_parameters_defaults_results_and_an_example_are_documented(function):
    parts = sections(function)
    assert entries(parts["Returns"])
    assert f".{function.__name__}(" in parts["Examples"]
    documented = entries(parts["Parameters"])
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            documented.pop(f"**{name}")
            continue
        assert (kind := documented.pop(name)), name
        if parameter.default is None:
            assert kind.endswith(", optional"), name
        elif parameter.default is not parameter.empty:
            assert literal_eval(kind.partition(", default ")[2]) == parameter.default, name
    assert not documented


def test_fit_lists_each_reading_option():
    listed = re.findall(r"- `(\w+)`:", sections(cgp.fit)["Parameters"])
    assert listed == list(get_type_hints(keywords.FormatKeywords))


@pytest.mark.parametrize("result", [cgp.Plan, Summary])
def test_attributes_are_documented(result):
    assert set(entries(sections(result)["Attributes"])) == names(result)


@each_function
def test_results_and_hidden_options_have_types(function):
    hints = get_type_hints(function)
    assert Any not in (hints["return"], *get_args(hints["return"]))
    for hidden in hints.keys() & {"options", "reading"}:
        assert get_origin(hints[hidden]) is Unpack


def test_the_keywords_are_the_options():
    typed, signature = get_type_hints(keywords.FitKeywords), get_type_hints(cgp.fit)
    assert set(typed) == names(FitOptions)
    assert set(get_type_hints(keywords.ReadKeywords)) == names(ReadOptions)
    for name in ("data", "like", "checkpoint", "progress", "return"):
        del signature[name]
    (reading,) = get_args(signature.pop("reading"))
    assert not signature.keys() & get_type_hints(reading)
    assert signature | get_type_hints(reading) == typed
    off_a_path = typed.keys() - get_type_hints(keywords.PathKeywords)
    assert off_a_path == {"lambda1", "density", "graph", "neighbors", "length_scale"}
    assert get_args(keywords.GraphName) == tuple(TOPOLOGIES)


PROGRAM = """\
import dask_cgp as cgp

model = cgp.fit("x.csv", lags=2, method="svar", separator=";")
cgp.plan("x.csv", lags="auto", method="base", workers=2).seconds + 1
cgp.forecast(model, "x.csv", steps=3, variable="x", decimal=",")
cgp.fit("x.csv", seperator=";")  # wrong
cgp.fit("x.csv", method="lasso")  # wrong
cgp.plan("x.csv", lag=2)  # wrong
cgp.plan("x.csv", method="lasso")  # wrong
cgp.predict(model, "x.csv", varaible="x")  # wrong
cgp.convert("x.csv", "x.zarr", lags=2)  # wrong
cgp.simulate("ring")  # wrong
"""


def test_mypy_rejects_wrong_options_and_accepts_right_ones(tmp_path):
    # Reading the dependencies' types would take most of a minute.
    quickly = "--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"
    checked = subprocess.run(
        [
            sys.executable,
            "-m",
            "mypy",
            *quickly,
            "--config-file=",
            f"--cache-dir={tmp_path}",
            "-c",
            PROGRAM,
        ],
        cwd=Path(cgp.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    rejected = {int(line) for line in re.findall(r"<string>:(\d+): error", checked.stdout)}
    wrong = {number for number, line in enumerate(PROGRAM.split("\n"), 1) if "# wrong" in line}
    assert rejected == wrong, checked.stdout + checked.stderr
