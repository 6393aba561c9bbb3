import base64
import bz2
import gzip
import json
import lzma
import pickle

import fsspec
import pandas as pd
import pytest

import dask_cgp as cgp
from dask_cgp.io.sources import open_run
from dask_cgp.options import ReadOptions
from tests.job_files import job
from tests.object_store import serving
from tests.option_sets import LASSO
from tests.reference import assert_same_model
from tests.web_server import Site

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


def packed(store, url=None):
    """Put the series' chunks in one file beside the store, and return references to them."""
    refs, blob = {}, b""
    for key, content in sorted(fsspec.get_mapper(str(store)).items()):
        if key.startswith("x/") and "/." not in key:
            refs[key] = [url or str(store.parent / "blob"), len(blob), len(content)]
            blob += content
        elif key != ".zmetadata":
            is_text = key.rpartition("/")[2].startswith(".")
            refs[key] = (
                content.decode() if is_text else f"base64:{base64.b64encode(content).decode()}"
            )
    (store.parent / "blob").write_bytes(blob)
    return refs


def written(folder, refs, **more):
    (folder / "refs").write_text(json.dumps({"version": 1, "refs": refs, **more}))
    return folder / "refs"


def test_each_way_in(store, lasso, tmp_path):
    refs = packed(store)
    (tmp_path / "old.json").write_text(json.dumps(refs))
    templated = packed(store, "{{folder}}/blob")
    file = written(tmp_path, templated, templates={"folder": str(tmp_path)})
    mapper = fsspec.get_mapper("reference://", fo=str(file))
    for given in (refs, file, tmp_path / "old.json", f"reference::{file}", mapper):
        assert_same_model(cgp.fit(given, **LASSO), lasso)
    assert_same_model(cgp.fit("reference://", storage_options={"fo": str(file)}, **LASSO), lasso)
    assert cgp.plan(file).nodes == 12


@pytest.mark.parametrize("packing", [gzip, bz2, lzma])
def test_compressed(store, lasso, file, packing):
    content = packing.compress(json.dumps(packed(store)).encode())
    assert_same_model(cgp.fit(file(content), **LASSO), lasso)
    with pytest.raises(cgp.InputError, match="x is cut short"):
        cgp.plan(file(content[:-20]))


def test_compressed_on_the_web_with_the_options_of_fsspec(store, file, web):
    file(gzip.compress(json.dumps(packed(store)).encode()))
    options = {"fo": f"{web.url}/x", "target_options": {"compression": "gzip"}}
    assert cgp.plan("reference://", storage_options=options).nodes == 12


def test_groups(store, lasso):
    refs = {f"a/b/{key}": ref for key, ref in packed(store).items()}
    refs |= dict.fromkeys((".zgroup", "a/.zgroup"), refs["a/b/.zgroup"])
    assert_same_model(cgp.fit(refs, **LASSO), lasso)
    assert_same_model(cgp.fit("reference://a/b", storage_options={"fo": refs}, **LASSO), lasso)


def test_parquet(store, lasso, tmp_path):
    folder = tmp_path / "refs.parq"
    refs = packed(store)
    metadata = {key: json.loads(ref) for key, ref in refs.items() if ".z" in key}
    for name in ("x", "time", "node"):
        (folder / name).mkdir(parents=True)
        rows = [
            [*ref, None] if name == "x" else [None, 0, 0, base64.b64decode(ref[7:])]
            for key, ref in refs.items()
            if key.startswith(f"{name}/") and key not in metadata
        ]
        for first in range(0, len(rows), 3):
            table = pd.DataFrame(rows[first : first + 3], columns=["path", "offset", "size", "raw"])
            table.to_parquet(folder / name / f"refs.{first // 3}.parq")
    (folder / ".zmetadata").write_text(json.dumps({"metadata": metadata, "record_size": 3}))
    assert_same_model(cgp.fit(folder, **LASSO), lasso)
    (folder / "x/refs.1.parq").unlink()
    with pytest.raises(cgp.InputError, match=r"lack .*refs.1.parq"):
        cgp.fit(folder, absent_chunks="fill_value")


@pytest.mark.parametrize("absent_chunks", ["missing", "fill_value"])
def test_a_file_that_is_missing_or_short_is_an_error(store, tmp_path, absent_chunks):
    refs, blob = packed(store), tmp_path / "blob"
    blob.write_bytes(blob.read_bytes()[:-5])
    with pytest.raises(cgp.InputError, match="shorter than the references say"):
        cgp.fit(refs, absent_chunks=absent_chunks, **LASSO)
    blob.unlink()
    with pytest.raises(cgp.InputError, match="blob, which is missing"):
        cgp.fit(refs, absent_chunks=absent_chunks, **LASSO)


def test_files_on_the_web(web, store, data, lasso):
    refs = packed(store, f"{web.url}/blob")
    left = web.fail("/blob", 503, times=2)
    lazy = pickle.loads(pickle.dumps(open_run(refs, ReadOptions())))
    assert (lazy.values == data.values).all()
    assert not left
    web.fail("/blob", 503, times=1000)
    with pytest.raises(ConnectionError):
        cgp.fit(refs, **LASSO)


def test_credentials_go_to_no_other_host(web, store, lasso, tmp_path):
    options = {"headers": {"Authorization": "Bearer mine"}}
    with serving(other := Site(tmp_path)) as url:
        written(tmp_path, packed(store, f"{url}/blob"))
        assert_same_model(cgp.fit(f"{web.url}/refs", storage_options=options, **LASSO), lasso)
        assert not other.authorized
        assert "/refs" in web.authorized
        cgp.fit(f"{web.url}/refs", storage_options={"remote_options": options}, **LASSO)
        assert other.authorized == {"/blob"}


def test_files_in_a_public_bucket(s3, store, lasso, tmp_path):
    file = written(tmp_path, packed(store, "s3://graphs/blob"))
    s3.fs.put_file(tmp_path / "blob", "graphs/blob", ACL="public-read")
    s3.headers.clear()
    assert_same_model(cgp.fit(file, anonymous=True, **LASSO), lasso)
    assert {"HTTP_AUTHORIZATION" in own for own in s3.headers} == {False}


@pytest.mark.parametrize(
    ("url", "more"),
    [
        ("{{ 6 * 7 }}", {}),
        ("{{a.__class__}}", {"templates": {"a": "b"}}),
        ("{{a}}", {"templates": {"a": "{{ 6 * 7 }}"}}),
        ("{{unknown}}", {}),
        ("blob", {"gen": [{"key": "{{i}}", "url": "u", "dimensions": {"i": [1]}}]}),
        ("filecache::blob", {}),
        ("dask://blob", {}),
    ],
)
def test_nothing_is_rendered_or_run(store, tmp_path, monkeypatch, url, more):
    monkeypatch.setattr("jinja2.Environment.from_string", pytest.fail)
    file = written(tmp_path, packed(store, url), **more)
    for given in (file, f"reference::{file}", f"simplecache::reference::{file}"):
        with pytest.raises(cgp.InputError, match=r"Cannot use these references|first link"):
            cgp.fit(given)


def test_a_job_sees_a_change_behind_the_references(store, tmp_path):
    written(tmp_path, packed(store))
    assert [cgp.run(job(tmp_path, "refs"))["status"] for _ in "12"] == ["published", "unchanged"]
    packed(store)
    assert cgp.run(job(tmp_path, "refs"))["reason"] == "earlier values changed"
