"""The manual's examples run, and what it names exists. `make docs` runs the notebooks."""

import re
from dataclasses import fields

import matplotlib.pyplot as plt
import pytest

import dask_cgp as cgp
from dask_cgp.options import FitOptions
from tests.paths import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(file):
    return re.findall(r"```python\n(.*?)```", file.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("file", list(filter(examples, PAGES)), ids=lambda file: file.name)
def test_examples_run(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(file):
        exec(example, names)
    plt.close("all")
    assert names["cgp"] is cgp


def test_links_lead_somewhere_and_nothing_public_is_left_out():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
    manual = "".join(page.read_text() for page in PAGES)
    for name in [*cgp.__all__, *(option.name for option in fields(FitOptions))]:
        assert re.search(rf"[`.]{name}\b", manual), name
