import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from tests.io.tables.layouts import YEARLY
from tests.io.tables.savings import FRAME, LONG, NAMES
from tests.panels import NODES, PANEL, assert_is_the_panel, long, understood
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_padded_numbers_and_kinds_of_space_in_names(file):
    table = long(PANEL.set_axis(["01001", "01003", "06037", "48201"], axis=1), "county")
    assert understood(file(table.to_csv()))[0].names(slice(1)) == ["01001"]
    table = long(PANEL.rename(columns={"Ash": "Ash Vale"}))
    table.loc[60:119, "Land"] = "Ash\u00a0Vale"
    panel, said = understood(file(table.to_csv(index=False)))
    assert_is_the_panel(panel, ["Ash Vale", *NODES[1:]])
    assert "only in their spaces" in said
    model = cgp.fit(table, lags=1, forbidden=[("Ash\u202fVale", "Birch")])
    assert cgp.predict(model, PANEL.rename(columns={"Ash": "Ash  Vale"}))[1:].notna().all(axis=None)


def test_an_unbalanced_long_table(given):
    table = long(YEARLY)
    first = table["Land"].map(dict(zip(NODES, [1900, 1990, 1905, 2010], strict=True)))
    panel, _ = understood(given(table[table["Year"] >= first]))
    assert np.isnan(panel.series.values).sum(axis=0).tolist() == [0, 90, 5, 110]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (long().assign(Value=np.nan), "no values: 'Value' is empty"),
        (long(YEARLY).assign(Year=lambda f: f["Year"].map("{0:x}!".format)), "long table by"),
        (pd.concat([long(), long()[:3].assign(state="revised")]).fillna("first"), "both give"),
    ],
)
def test_a_long_table_is_never_taken_for_a_wide_one(given, table, cause):
    with pytest.raises(cgp.InputError, match=cause):
        understood(given(table))


def test_long_tables_with_places_runs_and_several_values(read):
    table = pd.concat([LONG.assign(run=run, level=LONG["flow"] + run) for run in (1, 2)])
    table["lat"] = table["station"].map(dict(zip(NAMES, range(4), strict=True)))
    array = read(table[1:].to_csv(index=False), variable="flow,level")
    assert array["trial"].values.tolist() == ["1"] * 70 + ["2"] * 70
    assert array["lat"].values.tolist() == [0, 1, 2, 3] * 2
    np.testing.assert_allclose(array[70:], np.hstack([FRAME, FRAME + 2]))
    assert array.isnull().sum() == 2


def test_a_long_frame_is_fitted_and_predicted_in_its_own_shape(data, model):
    long = data.to_series().reset_index().sample(frac=1, random_state=0)
    fitted = cgp.fit(long.sort_values("node"), lags=2)
    assert_same_model(fitted, model)
    expected = cgp.predict(model, data).to_series().reset_index().loc[long.index]
    pd.testing.assert_frame_equal(cgp.predict(fitted, long), expected)
    indexed = data.to_series().to_frame()
    pd.testing.assert_frame_equal(
        cgp.predict(fitted, indexed), cgp.predict(model, data).to_series().to_frame()
    )
