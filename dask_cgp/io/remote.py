"""What object stores need: credentials that travel, retries, and failures told in one line."""

import os
import re
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import fsspec
from zarr.storage import FsspecStore

from dask_cgp.errors import InputError
from dask_cgp.redaction import redact

EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}
OBJECT_STORES = {*EXTRAS, "az", "abfs", "abfss"}
WEB = ("http", "https")
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
ATTEMPTS, QUESTIONS_AT_ONCE = 6, 32
_STAMPS = "size", "mtime", "created", "CRC", "Last-Modified"
_METADATA = re.compile(r"(^|/)(zarr\.json|\.z[a-z]+)$")
_ICECHUNK_REFUSAL = "AccessDenied|InvalidAccessKeyId|SignatureDoesNotMatch|Forbidden|Unauthorized"
# Icechunk's words for faults of virtual chunks that will not pass, and the way out of each.
_VIRTUAL = {
    "a virtual chunk in this repository resolves to|no virtual chunk container can": (
        "Open the repository with icechunk.Repository.open(storage, config, "
        "authorize_virtual_chunk_access=...), and pass that. For a command or a job, first copy it "
        "to plain zarr with dask_cgp.convert(repository, path)."
    ),
    "object owning the virtual chunk has changed": "Restore its file, or make its reference again.",
}
_AWS = {"key": "AWS_ACCESS_KEY_ID", "secret": "AWS_SECRET_ACCESS_KEY", "token": "AWS_SESSION_TOKEN"}


def with_defaults(protocol: str | None, given: dict[str, Any]) -> dict[str, Any]:
    """Complete the storage options. They are sent with the tasks, so workers need no set-up."""
    if protocol not in EXTRAS:
        return given
    options = {"use_listings_cache": False, **given}
    if EXTRAS[protocol] == "s3":
        client = given.get("client_kwargs", {})
        if not (
            {"key", "profile", "anon", "session"} & given.keys() or "aws_access_key_id" in client
        ):
            options |= {name: os.environ[key] for name, key in _AWS.items() if os.environ.get(key)}
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        if endpoint and "endpoint_url" not in client:
            options.setdefault("endpoint_url", endpoint)
        retries = {"retries": {"total_max_attempts": ATTEMPTS, "mode": "standard"}}
        options["config_kwargs"] = retries | given.get("config_kwargs", {})
    return options


def as_reader(protocol: str | None, anonymous: bool, requester_pays: bool) -> dict[str, Any]:
    """Return each client's own spelling of these two options."""
    unsigned = {"token": "anon"} if EXTRAS.get(protocol or "") == "gcs" else {"anon": True}
    if protocol not in OBJECT_STORES:
        return {}
    return (unsigned if anonymous else {}) | ({"requester_pays": True} if requester_pays else {})


def version(about: dict[str, Any]) -> str:
    """Return a mark that changes when the file does, if it `is_dated`."""
    return str(about.get("ETag") or about.get("etag") or [about.get(name) for name in _STAMPS])


def is_dated(about: dict[str, Any]) -> bool:
    return any(map(about.get, ("ETag", "etag", *_STAMPS[1:])))


def can_list(fs: fsspec.AbstractFileSystem, path: str, shown: str, signs: Sequence[str]) -> bool:
    """Ask once, since `exists` would answer no to a refusal or to a missing bucket.

    A place that may not be listed will do, if one of the files `signs` can be read there.
    """
    try:
        fs.info(path)
    except FileNotFoundError:
        _check_bucket(fs, path.partition("/")[0], shown)
    except Exception as error:  # Each client library has errors of its own.
        if not (is_refusal(error) and any(is_readable(fs, f"{path}/{name}") for name in signs)):
            raise explained(error, shown) from None
        return False
    return True


def _check_bucket(fs: fsspec.AbstractFileSystem, bucket: str, shown: str) -> None:
    try:
        # gcsfs takes an empty bucket for a missing one, unless it is asked for a listing.
        fs.ls(bucket, max_results=1) if "gcs" in fs.protocol else fs.info(bucket)
    except FileNotFoundError:
        raise InputError(
            f"The bucket of {shown} does not exist. Create it, or correct the name."
        ) from None
    except Exception as error:
        if not is_refusal(error):  # Rights to a folder need not reach to its bucket.
            raise explained(error, shown) from None


def is_readable(fs: fsspec.AbstractFileSystem, path: str) -> bool:
    """Where listing is forbidden, a file that is absent is refused too."""
    try:
        fs.cat_file(path, start=0, end=1)
    except Exception as error:
        if not (isinstance(error, FileNotFoundError) or is_refusal(error)):
            raise explained(error, path) from None
        return False
    return True


def is_refusal(error: BaseException) -> bool:
    # aiohttp warns of any look at `code`, so that comes last.
    codes = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    kinds = " ".join(kind.__name__ for kind in type(error).__mro__)
    return (
        next((code for code in codes if isinstance(code, int)), None) in (401, 403)
        or re.search("PermissionError|Credential|Authentication|GoogleAuth", kinds) is not None
        # gcsfs gives these two no type of their own.
        or str(error).startswith(("Forbidden: ", "Bucket is requester pays"))
        or ("Icechunk" in kinds and re.search(_ICECHUNK_REFUSAL, str(error)) is not None)
    )


def explained(error: BaseException, shown: str) -> Exception:
    cause = " ".join(redact(str(error)).split())[:400] or type(error).__name__
    # Some versions of Icechunk fold their lines behind bars, and all add a trace.
    said = re.split(",? see https| context:", cause.replace(" |", ""))[0].removeprefix("x ")
    for sign, way_out in _VIRTUAL.items():
        if re.search(sign, said):
            return InputError(f"Cannot read {shown}: {said}. {way_out}")
    if is_refusal(error):
        return InputError(
            f"Access to {shown} was refused ({cause}). Check the credentials in the environment "
            "or in storage_options, and what they allow. Public input may need anonymous=True "
            "(--anonymous) or requester_pays=True (--requester-pays)."
        )
    return ConnectionError(redact(f"Cannot reach {shown}: {cause}"))


@contextmanager
def explaining(shown: str) -> Iterator[None]:
    """Tell a store's refusals, which are for the user to mend, from faults that may pass."""
    try:
        yield
    except (FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError, InputError):
        raise
    except Exception as error:
        if type(error) is ConnectionError:  # It has been explained.
            raise
        raise explained(error, shown) from None


class RemoteStore(FsspecStore):
    """A zarr store whose faults are told as the store's, so that none passes for damaged data."""

    # Where listing is forbidden: the chunks known to be absent, which like metadata are refused.
    absent: set[str] | None = None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async for name in super().list_dir(prefix):
            yield name.rstrip("/").rpartition("/")[2]  # Zarr leaves the prefix on if `path` is "".

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            with explaining(f"{self.path}/{key}"):
                return await super().get(key, prototype, byte_range)
        except InputError:
            if self.absent is None or not (key in self.absent or _METADATA.search(key)):
                raise
        return None
