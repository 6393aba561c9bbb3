"""What object stores need: credentials that travel, retries, and failures told in one line."""

import os
from typing import Any

import fsspec

from dask_cgp.errors import InputError
from dask_cgp.redaction import redact

EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}
ATTEMPTS = 6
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


def check_reachable(fs: fsspec.AbstractFileSystem, path: str, shown: str) -> None:
    """Ask once, since `exists` would answer no to a refusal or to a missing bucket."""
    try:
        fs.ls(path, detail=False)
    except FileNotFoundError as error:
        if "bucket" in str(error).replace(path, "").lower():
            raise InputError(
                f"The bucket of {shown} does not exist. Create it, or correct the name."
            ) from None
    except Exception as error:  # Each client library has errors of its own.
        raise explained(error, shown) from None


def explained(error: Exception, shown: str) -> Exception:
    cause = str(error).partition("\n")[0]
    if isinstance(error, PermissionError) or "credential" in f"{type(error)}{cause}".lower():
        return InputError(
            f"Access to {shown} was refused ({cause}). Check the credentials in the environment "
            "or in storage_options, and what they allow."
        )
    return ConnectionError(redact(f"Cannot reach {shown}: {cause}"))
