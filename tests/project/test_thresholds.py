"""Each named threshold of the core has one home and a comment."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import dask_cgp as cgp
from jobs.scorecard.ablation import SWITCHES
from tests.paths import ROOT

PACKAGE = Path(cgp.__file__).parent
CORE = sorted([*PACKAGE.glob("choosing/*.py"), *PACKAGE.glob("treatments/*.py")]) + [
    PACKAGE / f"{name}.py"
    for name in """fitting estimators/density estimators/interface estimators/refined
    inference/calibration inference/robust_errors
    estimators/alternating_descent inference/discoveries inference/edge_tests inference/model_checks
    inference/pair_scores inference/stepwise numerics/significance numerics/unit_roots
    inference/common_causes inference/doubts inference/stand_ins inference/run_errors
    inference/directions inference/plain_scores inference/missing_sources prepare/own_gaps
    prepare/components prepare/passes prepare/one_pass engine/node_blocks
    numerics/segmentation numerics/spectral_lines numerics/day_kinds
    analysis/network inference/shares inference/power inference/far_delays
    inference/habits inference/origins inference/gap_trials numerics/alarms numerics/conditioning
    numerics/level_regressions analysis/incidents analysis/root_causes analysis/gap_filling
    analysis/outlook inference/nonlinear numerics/modes""".split()
]
each_file = pytest.mark.parametrize("file", CORE, ids=lambda file: file.stem)


def numbers_in(node):
    constants = (own.value for own in ast.walk(node) if isinstance(own, ast.Constant))
    return [value for value in constants if type(value) in (int, float)]


def thresholds_in(file):
    tree = ast.parse(file.read_text(encoding="utf-8"))
    return [node for node in tree.body if isinstance(node, ast.Assign) and numbers_in(node)]


@each_file
def test_every_threshold_has_a_comment(file):
    lines = file.read_text(encoding="utf-8").splitlines()
    for node in thresholds_in(file):
        assert lines[node.lineno - 2].startswith("#") or "  # " in lines[node.lineno - 1], (
            node.lineno
        )


def test_no_name_has_two_homes():
    targets = (node.targets[0] for file in CORE for node in thresholds_in(file))
    names = Counter(own.id for t in targets for own in ast.walk(t) if isinstance(own, ast.Name))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_comments_the_ablation_and_the_manual_name_the_same_switches():
    text = " ".join(re.sub(r"\s*\n\s*#?\s*", " ", file.read_text("utf-8")) for file in CORE)
    lists = re.findall(r'Ablation: ((?:"[^"]+"(?:, )?)+)', text)
    assert {name for own in lists for name in re.findall(r'"([^"]+)"', own)} == SWITCHES.keys()
    manual = (ROOT / "docs" / "benchmarks.md").read_text(encoding="utf-8")
    assert [name for name in SWITCHES if f"\n| {name} |" not in manual] == []
