"""Every new command and flag that is no option of a fit or of reading."""

import pytest

import dask_cgp as cgp

from ..c1a6567.helpers import assert_same_values, table_of
from ..c1a6567.test_use_commands import assert_prints
from ..cases import EDGE_COLUMNS
from ..helpers import assert_starts_with
from .cases import BACKTEST_FIGURES, CHOICE_COLUMNS, NONLINEAR_COLUMNS


@pytest.fixture
def calendar(sample):
    """The stores of a result and of its series, and the model."""
    folder, model, _ = sample("calendar")
    return folder / "result.zarr", folder / "input.zarr", model


def test_debug_shows_a_traceback(cli, tmp_path):
    absent = tmp_path / "absent"
    for printed in (
        cli("choices", absent, "--debug", code=2),
        cli("nonlinear", absent, absent, "--debug", code=2),
        cli("backtest", absent, absent, "--debug", code=2),
    ):
        assert "Traceback" in printed.err


def test_choices(cli, calendar):
    result, _, model = calendar
    printed = table_of(cli("choices", result))
    assert_starts_with(printed, CHOICE_COLUMNS)
    for column in ("choice", "option"):
        assert printed[column].tolist() == cgp.choices(model)[column].tolist()


def test_firm_edges_by_strength(cli, sample):
    folder, model, _ = sample("doubts")
    assert_prints(
        cli("edges", folder / "result.zarr", "--firm"), cgp.edges(model, firm=True), EDGE_COLUMNS
    )
    folder, model, _ = sample("transforms")
    printed = cli("edges", folder / "result.zarr", "--sort", "strength")
    assert_prints(printed, cgp.edges(model, sort="strength"), EDGE_COLUMNS)


def test_nonlinear(cli, calendar):
    result, data, model = calendar
    printed = cli("nonlinear", result, data, "--fdr", 1, "--top", 3)
    expected = cgp.nonlinear_links(model, data, fdr=1.0, details=True)[:3]
    assert len(expected) == 3
    assert_prints(printed, expected, [*NONLINEAR_COLUMNS, "lag"])


def test_backtest(cli, calendar):
    result, data, model = calendar
    printed = table_of(cli("backtest", result, data, "--steps", 2, "--level", 0.5))
    assert_starts_with(printed, ["step", "node", *BACKTEST_FIGURES])
    expected = cgp.backtest(model, data, steps=2, level=0.5)
    for name in BACKTEST_FIGURES:
        assert_same_values(printed[name], expected[name].values.ravel())
