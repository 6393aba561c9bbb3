import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from dask_cgp.stored import StoredModel
from jobs import datasets
from tests.option_sets import EXACT
from tests.reference import assert_same_model
from tests.troubles import discoveries, paired

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
BY_PANDAS = {
    1: lambda x: x,
    2: lambda x: x.diff(),
    3: lambda x: x.diff().diff(),
    4: np.log,
    5: lambda x: np.log(x).diff(),
    6: lambda x: np.log(x).diff().diff(),
    7: lambda x: x.pct_change().diff(),
}
CODES = {f"code {code}": code for code in BY_PANDAS}


def levels_of(signal):
    """Return a table whose columns are these signals, once each has its own code's transform."""
    once, twice = signal.cumsum(axis=0), signal.cumsum(axis=0).cumsum(axis=0)
    columns = [signal[:, 0], once[:, 1], twice[:, 2], np.exp(signal[:, 3] / 9)]
    columns += [
        np.exp(once[:, 4] / 99),
        np.exp(twice[:, 5] / 1e4),
        np.cumprod(1 + once[:, 6] / 1e4),
    ]
    return pd.DataFrame(dict(zip(CODES, columns, strict=True)))


@pytest.fixture
def table(rng):
    return levels_of(paired(rng, 7, 600)[0])


def test_each_code_is_what_pandas_makes_of_it(table, small_blocks):
    by_hand = pd.DataFrame({name: BY_PANDAS[code](table[name]) for name, code in CODES.items()})[2:]
    model, expected = (
        cgp.fit(table, transform=CODES, lags=2, **EXACT),
        cgp.fit(by_hand, lags=2, **EXACT),
    )
    np.testing.assert_allclose(model["weight"], expected["weight"], rtol=1e-5)

    predicted, signal = cgp.predict(model, table), cgp.predict(expected, by_hand)
    assert predicted[:4].isna().all(axis=None)
    continued = pd.concat([table[:-1], predicted[-1:]])
    for name, code in CODES.items():
        assert BY_PANDAS[code](continued[name]).iloc[-1] == pytest.approx(
            signal[name].iloc[-1], 1e-5
        )

    ahead = cgp.forecast(model, table, steps=5)["mean"].to_pandas()
    signal = cgp.forecast(expected, by_hand, steps=5)["mean"].to_pandas()
    for name, code in CODES.items():
        found = BY_PANDAS[code](pd.concat([table[name], ahead[name]]))[-5:]
        np.testing.assert_allclose(found, signal[name], rtol=1e-4)


@pytest.mark.slow
def test_intervals_hold_under_each_code(rng):
    table, held = levels_of(paired(rng, 7, 2500)[0]), []
    model = cgp.fit(table[:1000], transform=CODES, lags=1)
    for end in range(1000, 2490, 10):
        band, actual = cgp.forecast(model, table[:end], steps=6), table.iloc[end + 5].to_numpy()
        held.append((band["lower"][-1] < actual) & (actual < band["upper"][-1]))
    assert 0.93 < np.mean(held) < 0.97
    assert np.mean(held, axis=0).min() > 0.88


def test_the_other_nodes_stay_automatic(rng, tmp_path, cli):
    values, true = paired(rng, 6, 1500)
    table = pd.DataFrame(values.cumsum(axis=0)).add_prefix("s")
    table["s0"], table["s3"] = np.exp(table["s0"] / 50), values[:, 3]
    model = cgp.fit(table, transform={"s0": "log_return", "s3": None})
    assert model["differenced"].values.tolist() == [False, True, True, False, True, True]
    assert discoveries(model) == {(f"s{source}", f"s{target}") for source, target in true}
    assert "differences" in cgp.choices(model)["choice"].tolist()

    table.to_csv(tmp_path / "x.csv", index=False)
    cli("fit", tmp_path / "x.csv", tmp_path / "r", "--transform", "s0=log_return,s3=none")
    assert_same_model(stored := cgp.load(tmp_path / "r"), model, atol=1e-4)
    shuffled = table[table.columns[::-1]]
    pd.testing.assert_frame_equal(
        cgp.predict(stored, shuffled)[table.columns], cgp.predict(model, table), rtol=1e-4
    )
    assert discoveries(fewer := cgp.fit(table.drop(columns="s3"), like=stored)) >= {("s0", "s1")}
    assert cgp.compare(model, fewer).query("source == 's0'").empty
    with pytest.raises(cgp.InputError, match="different things"):
        cgp.compare(model, cgp.fit(table, transform={"s0": "log"}, lags=2))


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        ({"code 9": "log"}, "names nodes that the data lack: code 9"),
        ({"code 1": 8}, "transform of 'code 1' must be"),
        ({"code 1": True}, "transform of 'code 1' must be"),
        ({"code 1": "log"}, "no finite logarithm in code 1"),
    ],
)
def test_bad_transforms_are_refused(table, transform, message):
    with pytest.raises(cgp.InputError, match=message):
        cgp.fit(table, transform=transform)


@pytest.fixture
def fit_with_file(cli, tmp_path, rng):
    sizes = pd.DataFrame(np.exp(rng.standard_normal((60, 3))), columns=["a", "007", "c"])
    sizes.to_csv(tmp_path / "x.csv", index=False)

    def run(text, code=0):
        (tmp_path / "codes.csv").write_text(text, encoding="utf-8")
        quick = "--method", "simplified", "--lags", 1, "--lambda1", 0.3
        files = tmp_path / "x.csv", tmp_path / "r", "--transform", tmp_path / "codes.csv"
        return cli("fit", *files, *quick, code=code)

    return run


@pytest.mark.parametrize(
    "text",
    [
        "date,a,007\nTransform:,5,4\n1/1/1959,2.5,3.5\n",
        "\ufeffdate;a;007;\r\n\r\ntransform;5.0;log;\r\n",
        "node\ttransform\na\tlog_return\n007\t4\n",
        ",transform,node\n,5,a\n,4,007\n",
        "a,date,007\n5,Transform:,4\n",
        "id,unit,TCODE\na,kg,5\n007,m,4\na,kg,5\n",
    ],
)
def test_a_file_of_transforms_is_read_like_any_table(fit_with_file, tmp_path, text):
    fit_with_file(text)
    assert StoredModel(cgp.load(tmp_path / "r")).pipeline.asked.codes.tolist() == [5, 4, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,a,007\n", "names no transforms"),
        ("transform\n5\n4\n", "names no transforms"),
        ("node,transform\na,NaN\n", "transform of 'a' must be"),
        ("node,transform\n", "names no transforms"),
        ("date,a,007\n2020-01-01,5,4\n", "names no transforms"),
        ("node,transform\na,5\na,4\n", "two transforms for a"),
        ("date,a,007\nTransform:,,4\n", "transform of 'a' must be"),
    ],
)
def test_a_file_that_leaves_a_transform_in_doubt_is_refused(fit_with_file, text, message):
    assert message in " ".join(fit_with_file(text, code=2).stderr.split())


@pytest.mark.slow
@pytest.mark.realdata
def test_fred_mds_own_codes_are_one_line_away(cli, tmp_path):
    path = datasets.FOLDER / "fred_md" / "current.csv"
    model = cgp.fit(path, transform=pd.read_csv(path, index_col=0).iloc[0])
    assert (model["status"] == "used").all()
    assert np.isfinite(cgp.forecast(model, path, steps=3)["upper"]).all()
    cli("fit", path, tmp_path / "r", "--transform", path)
    assert_same_model(cgp.load(tmp_path / "r"), model)
