import io

import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


def test_the_commands_take_drivers(cli, driven, tmp_path):
    for frame, name in zip(driven, ("x.csv", "drivers.csv"), strict=True):
        frame.to_csv(tmp_path / name)
    given = tmp_path / "x.csv", "--exog", tmp_path / "drivers.csv"
    cli("fit", given[0], tmp_path / "r", *given[1:], "--lags", 1)
    table = pd.read_csv(io.StringIO(cli("drivers", tmp_path / "r").stdout))
    expected = cgp.driver_effects(cgp.fit(driven[0], exog=driven[1], lags=1))
    np.testing.assert_allclose(table["weight"], expected["weight"], atol=1e-4)
    assert len(cli("forecast", tmp_path / "r", *given, "--steps", 2).stdout.splitlines()) == 9
    assert "--exog" in cli("forecast", tmp_path / "r", given[0], code=2).stderr


def test_each_question_has_a_command(cli, small, tmp_path):
    def printed(*arguments):
        return pd.read_csv(io.StringIO(cli(*arguments).stdout))

    data, file = pd.DataFrame(small[0], columns=list("abcde")), tmp_path / "x.csv"
    data.to_csv(file, index=False)
    listed = printed("windows", file, tmp_path / "w", "--size", 400)
    assert listed[["start", "end"]].to_numpy().tolist() == [[0, 399], [400, 799]]
    assert "not empty" in cli("windows", file, tmp_path / "w", "--size", 300, code=2).stderr
    result, other = listed["result"]
    model = cgp.load(result)
    pd.testing.assert_frame_equal(printed("links", result, file), cgp.same_step_links(model, data))
    spill = cgp.connectedness(model, data)
    np.testing.assert_allclose(printed("connectedness", result, file)["net"], spill["net"])
    shares = printed("connectedness", result, file, "--pairs").set_index(["target", "source"])
    assert shares.loc[("a", "b"), "share"] == pytest.approx(spill["share"].values[0, 1])
    response = printed("response", result, "b", "--steps", 2)
    assert list(response) == ["step", "node", "response", "lower", "upper"]
    np.testing.assert_allclose(
        response["response"], cgp.impulse_response(model, "b", steps=2).values.ravel()
    )
    spectra = cgp.directed_coherence(model, frequencies=3).values.ravel()
    found = printed("coherence", result, "--frequencies", 3)["directed_coherence"]
    np.testing.assert_allclose(found, spectra)
    assert len(printed("compare", result, other, "--fdr", 1)) == len(
        cgp.compare(model, cgp.load(other), fdr=1)
    )
