"""Files beside the series: the series' spelling settles what such a file leaves open."""

import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from tests.panels import NODES, PANEL, STEPS, understood

RAIN = 1 + np.arange(STEPS) * 37 % 89 / 100 + 0.001  # Three decimals could be thousands.
LASSO = "--method", "lasso_var", "--lags", 1, "--lambda1", 0.1


@pytest.fixture
def written(tmp_path):
    def written(table, name="side.csv", **spelling):
        table.to_csv(tmp_path / name, **{"sep": ";"} | spelling)
        return tmp_path / name

    return written


@pytest.mark.parametrize("option", ["exog", "attributes"])
def test_decimal_settles_a_comma(written, option):
    index = PANEL.index if option == "exog" else pd.Index(NODES, name="node")
    path = written(pd.DataFrame({"rain": RAIN[: len(index)].round(3)}, index), decimal=",")
    with pytest.raises(cgp.InputError, match="decimal="):
        understood(PANEL, **{option: path})
    for decimal, unit in ((",", 1), (".", 1000)):
        panel, said = understood(PANEL, decimal=decimal, **{option: path})
        found = panel.inputs[:, 0] if option == "exog" else panel.coords["rain"]
        np.testing.assert_allclose(found, unit * RAIN[: len(index)])
        assert not said


def test_a_side_file_keeps_a_spelling_of_its_own(written):
    series = written(
        PANEL.rename(columns={"Ash": "Ясень"}), "x.csv", decimal=",", encoding="cp1251"
    )
    spelling = {"decimal": ",", "encoding": "cp1251"}
    for rain, note in ((RAIN.round(2), ""), (RAIN.round(3), "read as its decimal mark")):
        path = written(pd.DataFrame({"дождь": rain}, PANEL.index))
        panel, said = understood(series, exog=path, **spelling)
        assert panel.input_names == ["дождь"]
        np.testing.assert_array_equal(panel.inputs[:, 0], rain)
        assert note in said
        assert bool(note) == bool(said)


def test_encoding_serves_every_side_file(written, cli, tmp_path):
    names = ["Ясень", "Берёза", "Кедр", "Дол"]
    tables = {
        "exog": pd.DataFrame({"date": PANEL.index, "дождь": RAIN}),
        "attributes": pd.DataFrame({"node": names, "река": "Ока"}),
        "forbidden": pd.DataFrame({"source": ["Ясень"], "target": ["Берёза"]}),
        "transform": pd.DataFrame({"node": ["Кедр"], "transform": ["log"]}),
    }
    flags = [
        f"--{name}={written(table, f'{name}.csv', index=False, encoding='cp1251')}"
        for name, table in tables.items()
    ]
    series = written(PANEL.set_axis(names, axis=1), "x.csv", encoding="cp1251")
    cli("fit", series, tmp_path / "out", "--encoding", "cp1251", *LASSO, *flags)
    model = cgp.load(tmp_path / "out")
    assert (model["input"].item(), model["река"].values[0]) == ("дождь", "Ока")
    assert model.attrs["options"]["transform"] == {"Кедр": "log"}
    assert model["forbidden_target"].values.tolist() == [1]


def test_date_order_settles_the_dates_of_exog(written):
    days = pd.DatetimeIndex([f"2021-{m}-{d}" for m in range(1, 13) for d in (1, 2, 5, 11)])
    rain = pd.DataFrame({"rain": np.sin(np.arange(len(days)))}, days.rename("date"))
    series, path = PANEL[: len(days)].set_axis(days), written(rain, date_format="%d/%m/%Y")
    with pytest.raises(cgp.InputError, match="date_order="):
        understood(series, exog=path)
    np.testing.assert_allclose(understood(series, exog=path, date_order="dmy")[0].inputs, rain)


def test_advice_that_serves_only_the_data_is_followed_by_some_that_works(written):
    path = written(pd.DataFrame({"from": PANEL.index, "to": PANEL.index.shift(), "rain": RAIN}))
    with pytest.raises(cgp.InputError, match=r"time=.*pass exog as a DataFrame"):
        understood(PANEL, exog=path)


def test_the_codes_of_fred_qd_are_read(cli, tmp_path):
    quarters = pd.date_range("1959-03-01", periods=STEPS, freq="3MS")
    body = PANEL.set_axis([f"{day.month}/1/{day.year}" for day in quarters]).to_csv(header=False)
    head = f"sasdate,{','.join(NODES)}\nfactors,0,1,1,0\ntransform,5,2,1,6\n"
    (path := tmp_path / "current.csv").write_text(head + body)
    cli("fit", path, tmp_path / "out", "--transform", path, *LASSO)
    model = cgp.load(tmp_path / "out")
    assert model.attrs["options"]["transform"] == dict(zip(NODES, [5, 2, 1, 6], strict=True))
    assert f"{STEPS} steps, from 1959-03-01" in model.attrs["input"]


def test_transforms_may_be_longer_than_a_files_name(written, cli, tmp_path):
    table = PANEL.add_suffix(" as measured by the second of the two gauges at the lower weir")
    listed = ",".join(f"{name}=log" for name in table)
    assert len(listed) > 255
    cli("fit", written(table), tmp_path / "out", "--transform", listed, *LASSO)
    assert cgp.load(tmp_path / "out").attrs["options"]["transform"] == dict.fromkeys(table, "log")
