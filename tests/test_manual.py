"""The examples in the manual and the notebooks run, and what the manual names exists."""

import json
import re
from dataclasses import fields
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import dask_cgp as cgp
from dask_cgp.options import FitOptions

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(file):
    if file.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", file.read_text(), re.DOTALL)
    return [
        "".join(c["source"])
        for c in json.loads(file.read_text())["cells"]
        if c["cell_type"] == "code"
    ]


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize(
    "file",
    [file for file in (*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))) if examples(file)],
    ids=lambda file: file.name,
)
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
