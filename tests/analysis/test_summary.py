from xml.etree import ElementTree

import numpy as np
import pytest

import dask_cgp as cgp
from jobs.benchmarks import further_questions as cases


def test_the_summary_prints_the_lines_that_the_command_shows(cli, model, tmp_path):
    cgp.save(model, tmp_path / "r")
    *shown, _ = cli("info", tmp_path / "r").stdout.splitlines()
    summary = cgp.summary(model)
    assert str(summary) == repr(summary) == "\n".join(shown)
    assert dict(summary.lines)["Nodes"] == "12 of 12 used"


def test_names_are_shown_and_never_obeyed():
    _, model = cgp.simulate("kr", nodes=2, steps=5)
    summary = cgp.summary(model.assign_coords(node=["<b>R&D</b>", "\x1b[2J\n\x9b{0}"]))
    spelled = r"<b>R&D</b> -> \x1b[2J\n\x9b{0}"
    lines = str(summary).split("\n")
    assert len(lines) == len(summary.lines)
    assert all(line.isprintable() for line in lines)
    assert spelled in str(summary)
    table = ElementTree.fromstring(summary._repr_html_())
    assert {element.tag for element in table.iter()} == {"table", "tr", "th", "td"}
    assert [f"{heading.text or '':<11}{text.text}" for heading, text in table] == lines


def test_only_a_model_has_a_summary(data):
    with pytest.raises(cgp.InputError, match="Expected a model"):
        cgp.summary(data)


@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
def test_the_strongest_edges_do_not_depend_on_units(data):
    def strongest(values):
        lines = cgp.summary(cgp.fit(values, lags=2)).lines
        return [text.split("  ")[0] for _, text in lines if " -> " in text]

    assert strongest(data) == strongest(data * 10.0 ** np.arange(-6, 6))
    assert len(strongest(data)) == 5


@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
def test_the_summary_says_when_the_structure_is_within_a_step(model):
    values = cases.linked_within_a_step(30, 1000, "normal", 0)[0]
    assert "see network" in str(cgp.summary(cgp.fit(values)))
    assert "see network" not in str(cgp.summary(model))
