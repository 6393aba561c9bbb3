import shutil
import sys
from datetime import UTC, datetime

import pytest
import zarr
from distributed import Client

import dask_cgp as cgp
from dask_cgp.io.locations import Location
from dask_cgp.options import ReadOptions
from dask_cgp.scheduled import running
from tests.clusters import running_cluster
from tests.job_files import job
from tests.object_store import SECRET
from tests.option_sets import LASSO
from tests.reference import assert_same_model

icechunk = pytest.importorskip("icechunk")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


def commit(repository, data, branch="main"):
    session = repository.writable_session(branch)
    data.to_zarr(session.store, mode="w", consolidated=False, encoding={"x": {"chunks": (64, 12)}})
    return session.commit("Write the series")


@pytest.fixture
def repository(data, tmp_path):
    """At tmp_path / "x": 300 steps at the tag "v1" and the branch "draft", and all at "main"."""
    made = icechunk.Repository.create(icechunk.local_filesystem_storage(str(tmp_path / "x")))
    made.create_tag("v1", first := commit(made, data[:300]))
    made.create_branch("draft", first)
    commit(made, data)
    return made


def test_paths_and_objects_at_each_revision(repository, lasso, tmp_path):
    first, session = repository.lookup_tag("v1"), repository.readonly_session("main")
    for given in (
        tmp_path / "x",
        repository,
        session,
        session.store,
        zarr.open(session.store, mode="r"),
    ):
        assert_same_model(model := cgp.fit(given, **LASSO), lasso)
        assert model.attrs["snapshot"] == session.snapshot_id
    for revision in ("v1", "draft", first):
        earlier = cgp.fit(tmp_path / "x", revision=revision, **LASSO)
        assert (earlier.attrs["steps"], earlier.attrs["snapshot"]) == (298, first)
    assert cgp.fit(repository, like=earlier).attrs["steps"] == 398
    assert "snapshot" not in lasso.attrs


@pytest.mark.slow
def test_the_commands(repository, cli, tmp_path):
    assert "300 steps" in cli("plan", tmp_path / "x", "--revision", "v1").stdout
    assert "300" in cli("convert", tmp_path / "x", tmp_path / "y", "--revision", "v1").stderr
    flags = ["--revision", "v1", "--lags", 1, "--lambda1", 0.1, "--report", tmp_path / "r.html"]
    cli("fit", tmp_path / "x", tmp_path / "r", *flags)
    assert cgp.load(tmp_path / "r").attrs["snapshot"] == repository.lookup_tag("v1")
    assert "overlaps" in cli("fit", tmp_path / "x", tmp_path / "x/r", code=2).stderr


def test_wrong_revisions_and_uses(repository, store, data, lasso, tmp_path, monkeypatch):
    for revision in ("v2", "A" * 19 + "0"):
        with pytest.raises(cgp.InputError, match=r"branch \(draft, main\) or a tag \(v1\)"):
            cgp.fit(repository, revision=revision)
    for other in (store, data, repository.readonly_session("main")):
        with pytest.raises(cgp.InputError, match="mit revision"):
            cgp.fit(other, revision="v1")
    repository.create_tag("main", repository.lookup_tag("v1"))
    with pytest.raises(cgp.InputError, match="both a branch and a tag"):
        cgp.fit(repository, revision="main")
    assert cgp.plan(repository).steps == 400
    with pytest.raises(cgp.InputError, match="Commit"):
        cgp.fit(repository.writable_session("main"))
    with pytest.raises(cgp.InputError, match="Give a path"):
        cgp.save(lasso, repository.writable_session("main").store)
    monkeypatch.setitem(sys.modules, "icechunk", None)
    with pytest.raises(cgp.InputError, match=r"dask-cgp\[icechunk\]"):
        cgp.fit(tmp_path / "x")


def test_absent_chunks_are_missing_and_lost_ones_an_error(repository, data, tmp_path):
    counts = (100 * data).astype("int32")
    counts[128:192] = 0  # Zarr leaves out a chunk of zeros.
    commit(repository, counts)
    with pytest.warns(cgp.FitWarning, match="1 chunk of 7|Skipped 64"):
        assert cgp.fit(tmp_path / "x", **LASSO).attrs["steps"] == 398 - 66
    assert cgp.fit(tmp_path / "x", absent_chunks="fill_value", **LASSO).attrs["steps"] == 398
    shutil.rmtree(tmp_path / "x/chunks")
    with pytest.raises(ConnectionError, match="Cannot reach"):
        cgp.fit(tmp_path / "x", absent_chunks="fill_value", **LASSO)


def test_a_job_goes_by_the_snapshot(repository, data, tmp_path, monkeypatch):
    first, later, fit_window = repository.lookup_branch("main"), [], running.fit_window

    def overtaken(*arguments):
        later.append(commit(repository, data[:350]))
        return fit_window(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(running, "fit_window", overtaken)
        summary = cgp.run(job(tmp_path))
    assert (summary["snapshot"], summary["steps"]) == (first, 398)
    summary = cgp.run(job(tmp_path))
    assert (summary["snapshot"], summary["steps"]) == (later[0], 348)
    assert "Icechunk" in summary["reason"]
    assert cgp.load(tmp_path / "out").attrs["snapshot"] == later[0]
    commit(repository, data, "draft")
    again = cgp.run(job(tmp_path))
    assert (again["status"], again["snapshot"]) == ("unchanged", later[0])


def test_a_checkpoint_goes_by_the_snapshot(repository, data, tmp_path):
    cgp.fit(repository, checkpoint=tmp_path / "c", **LASSO)
    commit(repository, other := data.copy(data=data.values[::-1]))
    with pytest.warns(cgp.FitWarning, match="from other data"):
        model = cgp.fit(repository, checkpoint=tmp_path / "c", **LASSO)
    assert_same_model(model, cgp.fit(other, **LASSO))


@pytest.mark.parametrize("headers", [{}, {"Authorization": f"Bearer {SECRET}"}])
def test_on_the_web(repository, web, lasso, headers):
    options = {"storage_options": {"headers": headers}} | LASSO
    if icechunk.__version__.startswith(("1.", "2.0.") if headers else "1."):
        with pytest.raises(cgp.InputError, match="--upgrade icechunk"):
            cgp.fit(f"{web.url}/x", **options)
    else:
        assert_same_model(cgp.fit(f"{web.url}/x", **options), lasso)
        assert any("/chunks/" in path for path in web.authorized) == bool(headers)


@pytest.mark.slow
@pytest.mark.skipif(icechunk.__version__ < "2.1.2", reason="needs Icechunk 2.1.2")
def test_a_long_download_is_not_cut_off(repository, web):
    files = Location.of_input(f"{web.url}/x", ReadOptions())
    web.pause, web.before = 3.5, lambda _, path: "/chunks/" in path and "slow"  # Its limit is 30 s.
    assert files.read("x/c/1/0")
    assert sum("/chunks/" in path for _, path in web.requests) == 1


def test_format_2_is_known_without_the_first_snapshot(repository, lasso, tmp_path):
    """One that Icechunk 0.2 made has a first snapshot of another name, and an upgrade no refs."""
    (tmp_path / "x/snapshots/1CECHNKREP0F1RSTCMT0").unlink()
    if (tmp_path / "x/repo").exists():
        assert_same_model(cgp.fit(tmp_path / "x", **LASSO), lasso)
        return
    shutil.rmtree(tmp_path / "x/refs")
    (tmp_path / "x/repo").write_bytes("ICE🧊CHUNKic-2.4.1".encode())
    with pytest.raises(cgp.InputError, match="--upgrade icechunk"):
        cgp.fit(tmp_path / "x")


@pytest.mark.parametrize("name", ["repo", "repo/a.csv"])
def test_a_table_named_repo_is_a_table(data, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    data.to_pandas().to_csv(tmp_path / name)
    assert cgp.plan(tmp_path).nodes == 12


@pytest.mark.filterwarnings("ignore:.*None:DeprecationWarning")  # Icechunk 1 has no other way.
def test_virtual_chunks(data, tmp_path, cli):
    data.values.tofile(tmp_path / "blob")
    prefix, config = f"{tmp_path.as_uri()}/", icechunk.RepositoryConfig.default()
    config.set_virtual_chunk_container(
        icechunk.VirtualChunkContainer(prefix, icechunk.local_filesystem_store(str(tmp_path)))
    )
    storage = icechunk.local_filesystem_storage(str(tmp_path / "x"))
    allowed = icechunk.Repository.create(storage, config, {prefix: None})
    allowed.save_config()

    def refer(url, **more):
        session = allowed.writable_session("main")
        zarr.open_group(session.store, mode="w").create_array(
            "x", shape=data.shape, chunks=data.shape, dtype=data.dtype, compressors=None
        )
        session.store.set_virtual_ref("x/c/0/0", url, offset=0, length=data.nbytes, **more)
        session.commit("Refer to the series")

    refer(f"{prefix}blob")
    said = cli("fit", tmp_path / "x", tmp_path / "r", code=2).stderr
    assert "authorize_virtual_chunk_access" in said
    assert (cgp.convert(allowed, tmp_path / "copy").values == data.values).all()
    refer(f"{prefix}blob", checksum=datetime(2001, 1, 1, tzinfo=UTC))
    with pytest.raises(cgp.InputError, match="has changed"):
        cgp.fit(allowed, **LASSO)
    refer("file:///elsewhere/blob", validate_container=False)
    with pytest.raises(cgp.InputError, match="no virtual chunk container"):
        cgp.fit(allowed, **LASSO)


@pytest.mark.slow
def test_in_a_bucket(repository, s3, lasso, tmp_path, cli):
    s3.fs.put(str(tmp_path / "x"), "graphs/x", recursive=True, ACL="public-read")
    with running_cluster(tmp_path, workers=1) as cluster, Client(cluster.address):
        assert_same_model(model := cgp.fit("s3://graphs/x", **LASSO), lasso)
    assert SECRET not in str(model.attrs)
    s3.headers.clear()
    assert cgp.plan("s3://graphs/x", anonymous=True, revision="v1").steps == 300
    assert {"HTTP_AUTHORIZATION" in own for own in s3.headers} == {False}
    s3.before = lambda _, path: 403 * ("/chunks/" in path)
    said = cli("fit", "s3://graphs/x", tmp_path / "r", code=2).stderr
    assert "was refused" in said
    assert SECRET not in said
