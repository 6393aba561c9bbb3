"""Manifests are checked against their schemas, and the commands in them are run."""

import importlib.metadata
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path, PurePosixPath

import jsonschema
import kubernetes_validate
import pytest
import yaml

import dask_cgp as cgp
from tests.clusters import wait_for
from tests.paths import ROOT

PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
PODS = "worker", "scheduler", "job", "cronjob"


def manifests(name):
    return list(yaml.safe_load_all((ROOT / "deploy" / name).read_text()))


def shipped(package, ending):
    return next(
        file for file in importlib.metadata.files(package) if str(file).endswith(ending)
    ).read_text()


def closed(schema):
    """Kubernetes drops unknown fields of a custom resource, so make them errors."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: closed(value) for key, value in schema.items()}
    return (
        {"additionalProperties": False} | inner
        if inner.get("type") == "object" and "properties" in inner
        else inner
    )


@pytest.mark.slow
def test_manifests_match_their_schemas():
    (cronjob,), (daskjob, policy), (compose,) = map(
        manifests, ["cronjob.yaml", "daskjob.yaml", "compose.yaml"]
    )
    for manifest in (cronjob, policy):
        kubernetes_validate.validate(
            manifest, kubernetes_validate.utils.latest_version(), strict=True
        )
    definition = yaml.safe_load(shipped("dask-kubernetes", "crds/daskjob.yaml"))
    schema = closed(
        definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    )
    jsonschema.validate(daskjob["spec"], schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(daskjob["spec"] | {"clutser": {}}, schema)
    jsonschema.validate(compose, json.loads(shipped("check-jsonschema", "compose-spec.json")))
    assert not any("ports" in service for service in compose["services"].values())


def pod_spec(name):
    if name == "cronjob":
        return manifests("cronjob.yaml")[0]["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    spec = manifests("daskjob.yaml")[0]["spec"]
    return (spec | spec["cluster"]["spec"])[name]["spec"]


@pytest.mark.parametrize("name", PODS)
def test_pods_keep_to_the_restricted_standard(name):
    """Stricter than the standard: any other field calls for `make kubernetes` first."""
    pod = pod_spec(name)
    assert pod.keys() <= {"securityContext", "containers", "restartPolicy", "volumes"}
    assert pod["securityContext"] == {
        "runAsNonRoot": True,
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    assert all(own.keys() <= {"name", "emptyDir", "configMap", "secret"} for own in pod["volumes"])
    for container in pod["containers"]:
        assert container["securityContext"] == {
            "readOnlyRootFilesystem": True,
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
        }
        assert not any("hostPort" in port for port in container.get("ports", ()))


@pytest.mark.parametrize("name", PODS)
def test_pods_can_write_where_the_image_does(name):
    pod = pod_spec(name)
    empty = {volume["name"] for volume in pod["volumes"] if "emptyDir" in volume}
    mounts = pod["containers"][0]["volumeMounts"]
    free = [own["mountPath"] for own in mounts if own["name"] in empty and not own.get("readOnly")]
    for setting in ("WORKDIR ", " HOME=", " NUMBA_CACHE_DIR=", " DASK_TEMPORARY_DIRECTORY="):
        folder = re.findall(rf"{setting}(\S+)", DOCKERFILE)[-1]
        assert any(PurePosixPath(folder).is_relative_to(mount) for mount in free), folder


def test_the_image_has_every_extra_that_an_input_or_output_can_need():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    offered = {name for name, packages in project["optional-dependencies"].items() if packages}
    # A job draws no picture, and the image has no SLURM to submit to.
    needed = offered - {"dev", "plot", "hpc"}
    assert set(re.search(r'"/src\[(.*)\]"', DOCKERFILE)[1].split(",")) == needed


def test_pods_are_limited_and_images_are_pinned():
    services = manifests("compose.yaml")[0]["services"]
    worker, *_ = containers = [pod_spec(name)["containers"][0] for name in PODS]
    assert all(own["resources"]["limits"].keys() == {"cpu", "memory"} for own in containers)
    limit = worker["command"][worker["command"].index("--memory-limit") + 1]
    assert limit == worker["resources"]["limits"]["memory"] + "B"
    assert sum("build" in service for service in services.values()) == 1
    assert re.search(r":\d", services["s3"]["image"])


def commands(kind):
    """Return the scheduler's, a worker's and the job's command."""
    if kind == "compose":
        services = manifests("compose.yaml")[0]["services"]
        return [services[name]["command"] for name in ("scheduler", "worker", "job")]
    if kind == "cronjob":
        return [None, None, pod_spec(kind)["containers"][0]["command"]]
    return [pod_spec(name)["containers"][0]["command"] for name in ("scheduler", "worker", "job")]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["compose", "cronjob", "daskjob"])
def test_the_commands_in_a_manifest_run(s3, cli, tmp_path, kind):
    environment, servers = os.environ | {"PATH": PATH}, []
    loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    scheduler, worker, job = commands(kind)
    cli(*manifests("compose.yaml")[0]["services"]["example-data"]["command"][1:])
    try:
        if scheduler:
            file = tmp_path / "scheduler.json"
            servers.append(
                subprocess.Popen(
                    [*scheduler, *loopback, "--port", "0", "--scheduler-file", file],
                    env=environment,
                )
            )
            wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
            address = environment["DASK_SCHEDULER_ADDRESS"] = json.loads(file.read_text())[
                "address"
            ]
            worker = [
                re.sub(r"tcp://scheduler:8786|\$\(DASK_SCHEDULER_ADDRESS\)", address, part)
                for part in worker
            ]
            servers.append(
                subprocess.Popen([*worker, *loopback, "--no-nanny"], env=environment, cwd=tmp_path)
            )
        job = [part.replace("/jobs/", f"{ROOT}/jobs/examples/") for part in job]
        done = subprocess.run(job, env=environment, capture_output=True, text=True, timeout=200)
    finally:
        for server in servers:
            server.kill()
            server.wait()
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["status"] == "published"
    assert all(json.loads(line)["level"] for line in done.stderr.splitlines())
    assert cgp.load("s3://graphs/nightly").attrs["steps"] == 1497


def test_the_images_command_runs_where_nothing_is_writable(tmp_path):
    assert int(re.search(r"^USER (\d+)", DOCKERFILE, re.MULTILINE)[1]) > 0
    command = json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[1])
    # With no place to look for a cache, Numba behaves as on a read-only file system.
    nowhere = {"PATH": PATH, "NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    assert "fit" in subprocess.check_output(
        command, env=os.environ | nowhere, cwd=tmp_path, text=True
    )
