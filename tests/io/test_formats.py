import gzip
import pickle

import h5py
import numpy as np
import pytest

import dask_cgp as cgp
from tests.panels import PANEL, VALUES, assert_is_the_panel, long, understood


class Trap:
    def __reduce__(self):
        return pytest.fail, ("It was unpickled.",)


def write_pytables(file):
    with h5py.File(file, "w") as store:
        store.attrs["PYTABLES_FORMAT_VERSION"] = np.bytes_("2.1")
        store["frame/block0_values"] = VALUES


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda file: np.save(file, np.array([[Trap()]])), "never unpickled"),
        (lambda file: np.savez(file, np.array([[Trap()]])), "no array of numbers"),
        (lambda file: pickle.dump(Trap(), file), "a pickle"),
        (lambda file: file.write(gzip.compress(pickle.dumps(Trap()))), "a pickle"),
        (lambda file: np.savez(file, a=VALUES, b=VALUES), r"a \(120, 4\), b .*variable="),
        (lambda file: file.write(b"MATLAB 7.3 MAT-file" + bytes(600)), "-v7"),
        (lambda file: file.write(b"\x93NUMPY\1"), "Cannot read"),
        (lambda file: file.write(b"$FL2@(#) SPSS DATA FILE" + bytes(99)), "SPSS.*read_spss"),
        (lambda file: file.write(b"0".ljust(168) + b"31.01.2409.30.00" + bytes(99)), "EDF.*mne"),
        (write_pytables, "read_hdf"),
        (PANEL.to_json, "JSON"),
    ],
)
def test_other_files_are_refused_by_name(tmp_path, write, words):
    with (tmp_path / "x").open("w+b") as file:
        write(file)
    with pytest.raises(cgp.InputError, match=words):
        cgp.fit(tmp_path / "x")


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize("table", [PANEL.reset_index(), long()], ids=["wide", "long"])
def test_stata_files_are_read(tmp_path, table, version):
    table.to_stata(file := tmp_path / "x", write_index=False, version=version)
    assert_is_the_panel(understood(file)[0])
    file.write_bytes(file.read_bytes()[:700])
    with pytest.raises(cgp.InputError, match="Cannot read"):
        understood(file)
