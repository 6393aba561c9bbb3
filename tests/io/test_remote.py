"""Object storage that refuses and fails."""

import json
import random
import sys
import warnings

import pytest

import dask_cgp as cgp
from dask_cgp.io.locations import Location
from tests.clusters import running_cluster
from tests.job_files import spec
from tests.object_store import SECRET
from tests.option_sets import SIMPLIFIED
from tests.reference import assert_same_model


@pytest.mark.slow
def test_credentials_reach_workers_and_nothing_else(object_store, cli, data, tmp_path, request):
    with running_cluster(tmp_path, workers=1) as cluster:  # Started with no credentials.
        s3 = request.getfixturevalue("s3")
        cgp.convert(data, "s3://graphs/x")
        flags = ["--lags", 2, "--scheduler", cluster.address, "--checkpoint", "s3://graphs/c"]
        said = [cli("fit", "s3://graphs/x", "s3://graphs/r", *flags).output]
        assert_same_model(cgp.load("s3://graphs/r"), cgp.fit(data, lags=2))
        said.append(json.dumps(cgp.run(spec(storage_options=s3.options))))
        s3.before = lambda method, path: 403 * path.startswith("/graphs/x/x/0")
        said.append(
            cli("fit", "s3://graphs/x", "s3://graphs/s", *flags[:4], "--debug", code=2).output
        )
        s3.before = None
    stored = b"".join(s3.fs.cat(s3.fs.find("graphs")).values())
    assert SECRET.encode() not in stored
    assert SECRET not in "".join(said)


def test_storage_failures_have_one_line_causes(s3, cli, store, monkeypatch):
    assert (
        "bucket of s3://nowhere/r does not exist"
        in cli("fit", store, "s3://nowhere/r", code=2).stderr
    )
    s3.before = lambda method, path: 403 * (method == "PUT")
    monkeypatch.setattr(cgp, "fit", pytest.fail)
    said = cli("fit", store, "s3://graphs/r", code=2).stderr
    assert "refused" in said
    assert said.count("\n") == 1
    assert SECRET not in said
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    assert "dask-cgp[gcs]" in cli("info", "gs://bucket/r", code=2).stderr


@pytest.mark.slow
def test_server_errors_are_survived(s3, data):
    cgp.convert(data, "s3://graphs/x")
    luck, failed = random.Random(0), []

    def flaky(method, path):
        if luck.random() < 0.06:
            failed.append(luck.choice([500, 503]))
            return failed[-1]
        return None

    s3.before = flaky
    cgp.run(spec())
    assert_same_model(cgp.load("s3://graphs/out"), cgp.fit(data, **SIMPLIFIED))
    assert set(failed) == {500, 503}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
def test_anonymous_and_requester_pays_are_for_the_input_alone(s3, data, cli):
    public = s3.options | {"s3_additional_kwargs": {"ACL": "public-read"}}
    data.to_zarr("s3://graphs/x", zarr_format=2, storage_options=public)
    for flag, header, present in (
        ("--anonymous", "HTTP_AUTHORIZATION", False),
        ("--requester-pays", "HTTP_X_AMZ_REQUEST_PAYER", True),
    ):
        s3.requests.clear(), s3.headers.clear()
        cli("fit", "s3://graphs/x", "s3://graphs/r", "--lags", 1, "--overwrite", flag)
        pairs = zip(s3.requests, s3.headers, strict=True)
        seen = {(path[:9], header in own) for (_, path), own in pairs if len(path) > 9}
        assert seen == {("/graphs/x", present), ("/graphs/r", not present)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
def test_a_passing_fault_is_no_damage(s3, model, cli, monkeypatch):
    cgp.save(model, "s3://graphs/r")
    monkeypatch.setattr("dask_cgp.io.remote.ATTEMPTS", 1)
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    for file in ("/weight/0", "/.zmetadata", "/.zattrs"):
        s3.before = lambda _, path, file=file: 503 * path.endswith(file)
        assert "Cannot reach" in cli("info", "s3://graphs/r", code=1).stderr


@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
def test_google_cloud_storage_tells_its_causes(gcs, model):
    with warnings.catch_warnings(action="ignore"):
        assert not Location.of("gs://my-bucket/bucket-results/r", gcs).exists()
        with pytest.raises(cgp.InputError, match=r"bucket of gs://nowhere/r does not exist"):
            cgp.save(model, "gs://nowhere/r", storage_options=gcs)
        with pytest.raises(cgp.InputError, match=r"refused.*lacks storage.objects.list"):
            cgp.load("gs://private/r", storage_options=gcs)
