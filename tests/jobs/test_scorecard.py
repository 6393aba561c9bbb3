import json
import sys
from pkgutil import resolve_name

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.ar_model import AutoReg

from dask_cgp.choosing import factors
from dask_cgp.numerics import significance
from jobs import datasets
from jobs.scorecard import __main__ as command
from jobs.scorecard import ablation, cases, measures, table

BASELINE = json.loads(command.BASELINE.read_text())


def test_the_baseline_has_every_seed_of_every_case():
    every = cases.all_cases()
    assert {key: len(BASELINE[key]["seconds"]) for key in every} == {
        key: case.seeds for key, case in every.items()
    }
    assert every.keys() == BASELINE.keys() or not datasets.FOLDER.exists()


def test_only_a_change_beyond_the_seeds_spread_is_flagged():
    baseline = {"case": {"found": [0.8, 0.9, 1.0], "false": [0.05] * 3, "seconds": [1.0] * 3}}

    def cells(found, false):
        figures = {"found": [found] * 3, "false": [false] * 3, "seconds": [1.0] * 3}
        return list(table.row("case", figures, baseline).values())[1:3]

    assert cells(0.81, 0.059) == ["81.0%", "5.9%"]
    assert cells(0.79, 0.039) == ["79.0% (**worse** than 90.0%)", "3.9% (better than 5.0%)"]
    assert "**worse**" in cells(0.9, 0.061)[1]


def test_the_autoregression_is_that_of_statsmodels(rng):
    values = lfilter([1], [1, -0.4, 0.2, -0.3], rng.standard_normal((600, 1)), axis=0) + 5
    constant, *weights = AutoReg(values[:500, 0], 3).fit().params
    expected = constant + np.convolve(values[497:-1, 0], weights, "valid")
    np.testing.assert_allclose(measures.autoregression([values[:500]], [values], 0)[500:], expected)


def test_a_switch_reaches_the_modules_that_import_its_name_and_is_undone():
    with ablation.switched(ablation.SWITCHES["reach of delays"]):
        assert factors.STEPS_PER_SEARCH == significance.STEPS_PER_SEARCH == 5
    assert factors.STEPS_PER_SEARCH == significance.STEPS_PER_SEARCH == 20


@pytest.mark.parametrize("name", ablation.SWITCHES)
def test_every_switch_changes_what_it_names(name):
    changes = ablation.SWITCHES[name].changes
    assert all(resolve_name(f"dask_cgp.{place}") != value for place, value in changes.items())
    with ablation.switched(ablation.SWITCHES[name]):
        assert all(resolve_name(f"dask_cgp.{place}") is value for place, value in changes.items())


@pytest.mark.slow
def test_the_command_fails_where_a_figure_is_worse(tmp_path, monkeypatch, capsys):
    def run(*flags):
        monkeypatch.setattr(sys, "argv", ["scorecard", "12 series: none", "--processes=1", *flags])
        return command.main()

    assert run("--save", str(tmp_path / "now.json")) == 0
    scores = json.loads((tmp_path / "now.json").read_text())
    scores["12 series: none"]["error"] = [0.5] * 5
    (tmp_path / "now.json").write_text(json.dumps(scores))
    assert run("--baseline", str(tmp_path / "now.json")) == 1
    assert "(**worse** than 0.500)" in capsys.readouterr().out
