"""The manifests on a real API server, with its controllers and the Dask operator, on loopback.

`make kubernetes` runs this. There is no kubelet, so pods are admitted but never start.
"""

import json
import os
import re
import secrets
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from functools import partial
from importlib.metadata import files
from pathlib import Path

import pytest

from tests.clusters import wait_for
from tests.paths import ROOT
from tests.servers import free_ports, running

# Those that turn deployments and jobs into pods, and give each namespace its account.
CONTROLLERS = "deployment,replicaset,job,serviceaccount"
OPERATOR = "kopf", "run", "-A", "--standalone", "-m", "dask_kubernetes.operator.controller"
PODS = {
    "cronjob.yaml": {"job": 1},
    "daskjob.yaml": {"scheduler": 1, "worker": 8, "job": 1},
}


def write_keys(folder, port):
    from cryptography.hazmat.primitives import serialization as form
    from cryptography.hazmat.primitives.asymmetric import rsa

    key, token = rsa.generate_private_key(65537, 2048), secrets.token_hex()
    (folder / "accounts.key").write_bytes(
        key.private_bytes(form.Encoding.PEM, form.PrivateFormat.PKCS8, form.NoEncryption())
    )
    (folder / "tokens.csv").write_text(f"{token},test,test,system:masters\n")
    server = {
        "server": f"https://127.0.0.1:{port}",
        "certificate-authority": str(folder / "apiserver.crt"),
    }
    configuration = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(configuration))


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    return tmp_path_factory.mktemp("kubernetes")


@pytest.fixture(scope="module")
def kubectl(logs):
    store, peers, port = free_ports(3)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        write_keys(folder, port)
        # Nothing else is inherited, so that no program can find the user's own cluster.
        own = {"PATH": os.environ["PATH"], "HOME": folder, "KUBECONFIG": folder / "kubeconfig"}

        def start(name, *command):
            stack.enter_context(running(command, logs / f"{name}.log", cwd=folder, env=own))

        def run(*words, given=None, check=True):
            done = subprocess.run(
                ["kubectl", *words], input=given, env=own, capture_output=True, text=True
            )
            assert not (check and done.returncode), done.stderr
            return done.stdout

        start(
            "etcd",
            "etcd",
            f"--listen-client-urls=http://127.0.0.1:{store}",
            f"--advertise-client-urls=http://127.0.0.1:{store}",
            f"--listen-peer-urls=http://127.0.0.1:{peers}",
        )
        start(
            "api",
            "kube-apiserver",
            f"--etcd-servers=http://127.0.0.1:{store}",
            f"--secure-port={port}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=10.0.0.0/24",
            "--cert-dir=.",
            "--authorization-mode=RBAC",
            "--token-auth-file=tokens.csv",
            "--service-account-issuer=test",
            "--service-account-key-file=accounts.key",
            "--service-account-signing-key-file=accounts.key",
        )
        wait_for(lambda: run("get", "--raw=/readyz", check=False) == "ok", 120, every=0.5)
        start(
            "controllers",
            "kube-controller-manager",
            "--kubeconfig=kubeconfig",
            f"--controllers={CONTROLLERS}",
            "--secure-port=0",
            "--leader-elect=false",
        )
        for file in files("dask-kubernetes"):
            if file.parent.name == "crds":
                run("create", f"--filename={file.locate()}")
        run("wait", "--for=condition=Established", "customresourcedefinitions", "--all")
        start("operator", sys.executable, "-m", *OPERATOR)
        yield run


@pytest.fixture
def apply(kubectl, logs):
    """Apply a manifest under "restricted". Return the first refusal, or a count of the pods."""
    space = f"test-{secrets.token_hex(4)}"
    inside = partial(kubectl, f"--namespace={space}")

    def listed(kind):
        return json.loads(inside("get", kind, "--output=json"))["items"]

    def outcome(expected):
        # The controllers post their refusals as events. The operator only logs its own.
        told = [event.get("message", "") for event in listed("events")]
        told += re.findall(rf"{space}.*\n", (logs / "operator.log").read_text())
        refusal = re.search("violates PodSecurity.*", "\n".join(told))
        pods = Counter(pod["spec"]["containers"][0]["name"] for pod in listed("pods"))
        return refusal[0] if refusal else pods.total() >= expected and pods

    def run(name, manifest):
        inside("apply", "--validate=strict", "--filename=-", given=manifest)
        if name == "cronjob.yaml":
            inside("create", "job", "tonight", "--from=cronjob/dask-cgp")
        return wait_for(lambda: outcome(sum(PODS[name].values())), 180, every=0.5)

    kubectl("create", "namespace", space)
    kubectl("label", "namespace", space, "pod-security.kubernetes.io/enforce=restricted")
    wait_for(lambda: listed("serviceaccounts"), every=0.5)
    return run


@pytest.mark.parametrize("name", PODS)
def test_every_pod_is_admitted(apply, name):
    outcome = apply(name, (ROOT / "deploy" / name).read_text())
    assert outcome == PODS[name], outcome


@pytest.mark.parametrize(("name", "pod"), [(name, pod) for name in PODS for pod in PODS[name]])
def test_a_pod_that_keeps_its_capabilities_is_refused(apply, name, pod):
    text = (ROOT / "deploy" / name).read_text()
    spoilt = re.sub(rf"(?s)(- name: {pod}\n.*?drop: )\[ALL\]", r"\1[]", text, count=1)
    assert f'unrestricted capabilities (container "{pod}"' in apply(name, spoilt)
