import pytest
import zarr

import dask_cgp as cgp
from tests.option_sets import FIXED, LASSO
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


@pytest.mark.slow
@pytest.mark.parametrize(("zarr_format", "key"), [(2, "x/2.0"), (3, "x/c/2/0")])
def test_absent_chunks_are_not_read_as_zeros(data, tmp_path, zarr_format, key):
    counts = (100 * data).astype("int32")
    counts.chunk(time=50).to_zarr(tmp_path / "x", zarr_format=zarr_format)
    (tmp_path / "x" / key).unlink()
    with pytest.warns(cgp.FitWarning, match="1 chunk of 8|Skipped 50") as caught:
        model = cgp.fit(tmp_path / "x", **FIXED)
    assert sum(warning.category is cgp.FitWarning for warning in caught) == 2
    assert_same_model(model, cgp.fit([counts[:100], counts[150:]], **FIXED))
    as_zeros = cgp.fit(tmp_path / "x", absent_chunks="fill_value", method="lasso_var", **FIXED)
    assert as_zeros.attrs["steps"] == 398


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_a_bucket_that_forbids_listing(s3, data, cli, tmp_path, version):
    data.chunk(time=50).to_zarr(
        "s3://graphs/x", group="g", zarr_format=version, storage_options=s3.options
    )
    s3.fs.rm("graphs/x/g/x/2.0" if version == 2 else "graphs/x/g/x/c/2/0")
    there = {f"/{name}" for name in s3.fs.find("graphs")}
    s3.before = lambda _, path: 403 * (path not in there)  # As S3 answers for what is absent.
    with pytest.warns(cgp.FitWarning, match="1 chunk of 8|Skipped 50"):
        model = cgp.fit("s3://graphs/x", checkpoint=tmp_path / "c", **LASSO)
    assert_same_model(model, cgp.fit([data[:100], data[150:]], **LASSO))
    assert "--anonymous" in cli("plan", "s3://graphs/y", code=2).stderr


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-9])


@pytest.mark.parametrize(
    ("key", "version", "encoding"),
    [
        ("x/2.1", 2, {"compressors": None}),
        ("x/c/2/1", 3, {}),
        ("x/c/2/1", 3, {"compressors": zarr.codecs.GzipCodec()}),
        ("x/c/2/1", 3, {"shards": (50, 6), "chunks": (10, 6)}),
        ("time/c/0", 3, {}),
    ],
)
def test_a_damaged_chunk_is_named(data, tmp_path, key, version, encoding):
    data.chunk(time=50, node=6).to_zarr(
        tmp_path / "s", zarr_format=version, encoding={"x": encoding}
    )
    cut_short(tmp_path / "s" / key)
    with pytest.raises(cgp.InputError, match=f"chunk {key} of .*s is cut short"):
        cgp.fit(tmp_path / "s", select={"node": list("ahk")}, **LASSO)


def test_a_damaged_chunk_of_a_bare_array_is_named(data, tmp_path, web):
    array = zarr.create_array(tmp_path / "s", data=data.values, chunks=(50, 12))
    cut_short(tmp_path / "s/c/3/0")
    for given in (array, tmp_path / "s", f"{web.url}/s"):
        with pytest.raises(cgp.InputError, match=r"chunk c/3/0 of .*s is cut short"):
            cgp.fit(given, **LASSO)


def test_a_fault_within_a_shard_is_no_damage(data, tmp_path, web):
    zarr.create_array(tmp_path / "s", data=data.values, shards=(400, 12), chunks=(50, 12))
    asked = ("GET", "/s/c/0/0")  # Its index is read first, and then a part of it.
    web.before = lambda *now: 503 * (now == asked and web.requests.count(asked) % 7 != 1)
    with pytest.raises(ConnectionError, match="503"):
        cgp.fit(f"{web.url}/s", select={"time": slice(0, 120)}, **LASSO)
