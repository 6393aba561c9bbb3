import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest
from distributed import LocalCluster

import dask_cgp as cgp

pytest.register_assert_rewrite(f"{__package__}.helpers")

from ..cases import STEPS, stored_series  # noqa: E402
from ..conftest import IN_PROCESS  # noqa: E402
from .cases import NEW_READINGS, RESULTS, rain  # noqa: E402
from .helpers import Given, open_sample  # noqa: E402


@pytest.fixture(scope="session")
def _samples(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp(name) for name in RESULTS}
    return {name: (folder, *open_sample(name, folder)) for name, folder in folders.items()}


@pytest.fixture
def sample(_samples):
    """Give the folder, the model and the `Given` of a stored result. The folder is shared."""

    def opened(name):
        folder, model, given = _samples[name]
        return folder, model.copy(deep=True), given

    return opened


class Buckets(BaseHTTPRequestHandler):
    """As much of S3 as reading takes. "public" refuses all credentials, and "paid" wants paying."""

    def do_GET(self):
        url = urlsplit(self.path)
        bucket, _, key = url.path.strip("/").partition("/")
        signed, pays = "Authorization" in self.headers, "x-amz-request-payer" in self.headers
        name, content = self.server.objects[bucket]
        if not signed == pays == (bucket == "paid"):
            self.answer(403, b"<Error><Code>AccessDenied</Code></Error>")
        elif not key:
            listed = name.startswith(parse_qs(url.query).get("prefix", [""])[0])
            entry = f"<Contents><Key>{name}</Key><Size>{len(content)}</Size></Contents>" * listed
            listing = f"<ListBucketResult><KeyCount>{listed:d}</KeyCount>{entry}</ListBucketResult>"
            self.answer(200, listing.encode())
        elif key != name:
            self.answer(404, b"<Error><Code>NoSuchKey</Code></Error>")
        elif "Range" in self.headers:
            first, last = self.headers["Range"].removeprefix("bytes=").split("-")
            self.answer(206, content[int(first) : int(last or len(content)) + 1])
        else:
            self.answer(200, content)

    do_HEAD = do_GET

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", '"0"')
        self.send_header("Last-Modified", "Fri, 01 Jan 2021 00:00:00 GMT")
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    def log_message(self, *_):
        pass


@pytest.fixture(scope="session")
def _buckets(_inputs):
    """Serve the inputs of `NEW_READINGS`. Give the address, and what each input stands for."""
    bare = stored_series().reset_coords(drop=True)
    wet = bare.copy()
    wet[:, 3] += 2 * rain()["rain"].to_numpy()[:STEPS]
    rain().to_csv(_inputs[0] / "rain.csv")
    chosen = wet["time"].dt.month.values != 4
    across, paid = NEW_READINGS
    meant = {
        across: Given(bare[10:-10], {}),
        paid: Given(wet, {"exog": rain(), "where": chosen}),
    }
    with ThreadingHTTPServer(("127.0.0.1", 0), Buckets) as server:
        server.objects = {
            "public": ("across.csv", bare.to_pandas().T.to_csv().encode()),
            "paid": ("wet.csv", wet.to_pandas().to_csv().encode()),
        }
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", meant
        server.shutdown()


@pytest.fixture
def meant(inputs, _buckets, monkeypatch):
    """Work in the folder of inputs. Return the `Given` that each of `EVERY_READING` stands for."""
    address, new = _buckets
    environment = {
        "AWS_ENDPOINT_URL": address,
        "AWS_ENDPOINT_URL_S3": address,
        "AWS_ACCESS_KEY_ID": "made-up-id",
        "AWS_SECRET_ACCESS_KEY": "made-up-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    return {source: Given(series, {}) for source, series in inputs.items()} | new


@pytest.fixture(scope="session")
def _wet_result(_buckets, tmp_path_factory):
    data, beside = _buckets[1]["s3://paid/wet.csv"]
    store = tmp_path_factory.mktemp("wet") / "result"
    cgp.save(cgp.fit(data, **beside, lags=2, lambda1=0.15, factors=0), store)
    return store


@pytest.fixture
def suited(source, meant, result, _wet_result):
    """The store of a model that can be used on `source`: with a driver, if that has one."""
    return _wet_result if meant[source].beside else result


@pytest.fixture
def no_scheduler():
    """An address that is ours, and at which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def no_workers():
    """The address of a scheduler that has no worker."""
    settings = IN_PROCESS | {"protocol": "tcp://", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=0, **settings) as running:
        yield running.scheduler_address
