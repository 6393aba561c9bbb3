"""A real S3 protocol server on loopback, which can be watched and made to misbehave."""

import threading
from contextlib import contextmanager
from dataclasses import dataclass, field

import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server

SECRET = "planted-secret-8f3a1c"


@dataclass
class ObjectStore:
    endpoint: str = ""
    requests: list = field(default_factory=list)
    before: object = None  # given the method and the path, may return a status to answer with

    @property
    def environment(self):
        return {
            "AWS_ACCESS_KEY_ID": "planted-key-id",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    @property
    def options(self):
        return {"key": "planted-key-id", "secret": SECRET, "endpoint_url": self.endpoint}

    @property
    def fs(self):
        return s3fs.S3FileSystem(use_listings_cache=False, **self.options)


class _Quiet(WSGIRequestHandler):
    def log(self, *_):
        pass


@contextmanager
def running_object_store():
    store, moto = ObjectStore(), DomainDispatcherApplication(create_backend_app)
    one_at_a_time = threading.Lock()  # As S3 is for conditional writes, and moto is not.

    def application(request, respond):
        store.requests.append((request["REQUEST_METHOD"], request["PATH_INFO"]))
        if store.before and (status := store.before(*store.requests[-1])):
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            code = {403: "AccessDenied", 500: "InternalError", 503: "SlowDown"}[status]
            respond(f"{status} {code}", [("Content-Type", "application/xml")])
            return [f"<Error><Code>{code}</Code><Message>No, {SECRET}</Message></Error>".encode()]
        with one_at_a_time:
            return moto(request, respond)

    server = make_server("127.0.0.1", 0, application, threaded=True, request_handler=_Quiet)
    store.endpoint = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield store
    finally:
        server.shutdown()
