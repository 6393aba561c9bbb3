import h5py
import numpy as np
import pytest
from scipy.io import savemat

import dask_cgp as cgp
from tests.option_sets import TIGHT_ONE_LAG
from tests.panels import FLAT, NODES, PANEL, STEPS, VALUES, assert_is_the_panel, understood
from tests.reference import assert_same_model


@pytest.mark.parametrize("axis", [0, 2])
def test_an_axis_of_runs(axis):
    runs = VALUES.reshape(3, -1, 4)
    stacked, expected = np.moveaxis(runs, 0, axis), cgp.fit(list(runs), **TIGHT_ONE_LAG)
    assert_same_model(model := cgp.fit(stacked, trial=axis, **TIGHT_ONE_LAG), expected)
    predicted = np.moveaxis(cgp.predict(model, stacked), axis, 0)
    np.testing.assert_allclose(predicted, cgp.predict(expected, list(runs)))
    np.testing.assert_allclose(cgp.predict(model, runs[0]), predicted[0])
    with pytest.raises(cgp.InputError, match="trial=0"):
        cgp.fit(stacked)


def write_hdf5(path, name="x"):
    with h5py.File(path, "w") as file:
        file[name] = VALUES


@pytest.mark.parametrize(
    ("write", "named"),
    [
        (lambda file: np.save(file, VALUES), False),
        (lambda file: np.savez(file, VALUES, notes=np.array([{}])), False),
        (lambda file: np.savez_compressed(file, x=VALUES.T, names=NODES, time=PANEL.index), True),
        (lambda file: savemat(file, {"x": VALUES, "rate": 2.0}), False),
        (
            lambda file: savemat(
                file, {"x": VALUES.T[:, ::-1], "t": -np.arange(STEPS), "c": NODES}
            ),
            True,
        ),
        (lambda file: savemat(file, {"x": VALUES, "c": np.array(NODES, object)}), True),
        (write_hdf5, False),
        (lambda file: write_hdf5(file, "deep/down/x"), False),
        (FLAT.to_feather, True),
    ],
)
def test_files_of_arrays(tmp_path, write, named):
    with (tmp_path / "x").open("w+b") as file:
        write(file)
    assert_is_the_panel(understood(tmp_path / "x")[0], NODES if named else range(4))


def test_the_orientation_of_a_bare_array_can_be_stated(tmp_path, cli):
    np.save(tmp_path / "x.npy", VALUES.T)
    assert "time_in=" in understood(tmp_path / "x.npy")[1]
    cli("convert", tmp_path / "x.npy", tmp_path / "z", "--time-in", "columns")
    assert_is_the_panel(understood(tmp_path / "z")[0], range(4))
    assert not understood(VALUES.T, time_in="rows")[1]


@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
def test_an_array_that_looks_transposed(data):
    with pytest.warns(cgp.FitWarning, match="12 steps of 400 nodes"):
        cgp.plan(data.values.T, lags=1)
