import inspect
import io

import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from jobs.benchmarks.troubles import troubled
from tests.released.helpers import unpack
from tests.troubles import decision

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.fixture(scope="module")
def table():
    values = troubled(["wild", "walks"], nodes=10, steps=1200).values
    values += sum(9 * np.sin(2 * np.pi * np.arange(1200) / n)[:, None] for n in (24, 12))
    table = pd.DataFrame(values, columns=["<b>&", "=1+1", *"cdefghij"])
    table.iloc[50, 4] = None
    return table


@pytest.fixture(scope="module")
def fitted(table):
    with pytest.warns(cgp.FitWarning):
        return cgp.fit(table)


def test_every_decision_is_listed_with_what_the_model_holds(fitted, table):
    found = cgp.choices(fitted)
    assert list(found) == ["choice", "value", "tried", "evidence", "option"]
    values = dict(zip(found["choice"], found["value"], strict=True))
    assert values.pop("differences") == tuple(table.columns)
    assert values.pop("spikes") == tuple(table.columns[fitted["despiked"].values > 0])
    assert values.pop("seasons") == (24, 12)
    assert (values.pop("counters"), values.pop("jumps"), values.pop("calendar")) == ((), (), "none")
    assert values.pop("outages") == ()
    assert values.pop("missing values").startswith("2 values filled")
    for name in ("form", "lambda1", "lambda2", "concavity", "route"):
        assert values.pop(name) == fitted.attrs[name]
    assert values.keys() == {"own lags in tests", "own lags", "delays", "factors", "lags"}
    assert found["evidence"].str.len().min() > 20
    options = {name for names in found["option"] for name in names.split(", ")}
    assert options <= inspect.signature(cgp.fit).parameters.keys()


def test_the_scores_are_those_that_decided(fitted):
    errors = fitted["tried_error"].values
    scores = list(decision(fitted, "lambda1")["tried"].values())
    assert scores == pytest.approx(errors / errors.min(), rel=1e-5)
    assert decision(fitted, "lambda1")["tried"][f"{fitted.attrs['lambda1']:.4g}"] == 1
    orders = decision(fitted, "lags")
    assert orders["tried"][str(orders["value"])] == 1
    assert len(orders["tried"]) == fitted.sizes["order"]


def test_what_an_option_settles_is_not_listed(data):
    given = {"own_lags": 0, "max_delay": 0, "factors": 0, "season": None, "transform": None}
    given |= {"despike": False, "outages": False}
    model = cgp.fit(data, lags=2, lambda1=0.1, lambda2=0.1, route="gram", **given)
    assert cgp.choices(model).empty
    baseline = cgp.choices(cgp.fit(data, method="simplified")).set_index("choice")
    assert baseline.index.tolist() == ["lags", "lambda1", "lambda2", "route"]
    assert all(baseline["tried"][:3])


def test_a_model_that_did_not_choose_says_so(fitted, table, tmp_path):
    carried = decision(cgp.fit(table[600:], like=fitted), "seasons")
    assert (carried["value"], carried["tried"]) == ((24, 12), {})
    assert "like" in carried["evidence"]
    earlier = cgp.load(unpack("season", tmp_path) / "result.zarr")
    assert "not recorded" in decision(earlier, "lambda1")["evidence"]
    with pytest.raises(cgp.InputError, match="not fitted"):
        cgp.choices(cgp.simulate(nodes=5, steps=20)[1])


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_the_command_prints_the_stored_table(fitted, cli, tmp_path, name):
    cgp.save(fitted, tmp_path / name)
    pd.testing.assert_frame_equal(cgp.choices(cgp.load(tmp_path / name)), cgp.choices(fitted))
    printed = pd.read_csv(io.StringIO(cli("choices", tmp_path / name).stdout), index_col="choice")
    assert printed.index.tolist() == cgp.choices(fitted)["choice"].tolist()
    assert printed.loc["seasons", "value"] == "24, 12"
    assert printed.loc["factors", "tried"].startswith("0 (1), 1 (")


def test_the_report_has_the_table_with_names_as_text(fitted, tmp_path):
    cgp.report(fitted, tmp_path / "page.html")
    section = (tmp_path / "page.html").read_text().split('id="choices"')[1].split("</table>")[0]
    assert section.count("<tr>") == len(cgp.choices(fitted)) + 1
    assert "&lt;b&gt;&amp;, =1+1, c, d, e and 5 more" in section


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"lags": 2, "transform": dict.fromkeys(range(4))}, "transform settles it"),
        ({"lags": 1}, "lags=1"),
        ({"lags": 2}, "Dickey-Fuller"),
    ],
)
def test_the_reason_for_no_differences_is_the_true_one(rng, options, reason):
    table = cgp.choices(cgp.fit(rng.standard_normal((200, 4)), factors=0, **options))
    evidence = table.set_index("choice")["evidence"]
    assert reason in evidence["differences"]
    assert ("lags=1" in evidence["counters"]) == (options["lags"] == 1)
