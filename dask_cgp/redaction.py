"""Keep credentials out of everything that is shown or stored."""

import os
import re
from collections.abc import Mapping
from typing import Any

_SECRET_NAME = re.compile(r"key|secret|token|passw|credential|connection_string|sas|auth", re.I)
_SHORTEST = 6
_known: set[str] = set()


def remember(options: Mapping[str, Any], inside_secret: bool = False) -> None:
    """Note the credentials among these storage options, so that `redact` knows them."""
    for name, value in options.items():
        secret = inside_secret or _SECRET_NAME.search(str(name)) is not None
        if isinstance(value, Mapping):
            remember(value, secret)
        elif (
            secret
            and isinstance(value, str)
            and len(value) >= _SHORTEST
            and value != "google_default"
        ):
            _known.add(value)


def redact(text: str) -> str:
    """Hide known credentials, and any URL's password or signed query.

    >>> redact("Cannot open https://ada:hunter2@example.org/x.zarr?sig=abc now")
    'Cannot open https://***@example.org/x.zarr?*** now'
    """
    remember(
        {name: value for name, value in os.environ.items() if name.startswith(("AWS_", "AZURE_"))}
    )
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, "***")
    text = re.sub(r"://[^/\s]*@", "://***@", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\")]*=[^\s'\")]*", r"\1?***", text)
