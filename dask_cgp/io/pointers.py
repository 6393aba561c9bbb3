"""Which of a scheduled job's results is the latest.

Pointers are numbered, and the highest counts. Moving it means creating the next number, which the
store lets only one writer do. Disks, S3, Google Cloud Storage and Azure all have that conditional
write. Elsewhere fsspec looks first and then writes, which two writers can both get through.
"""

import json
import re
from dataclasses import asdict, dataclass

from dask_cgp.errors import InputError
from dask_cgp.io.locations import Location

MARKER, FORMAT_VERSION = "dask-cgp-job.json", 1
RUN_NAME = re.compile(r"\d{8}T\d{6}Z-[0-9a-f]{8}")
_FILE = re.compile(r"(\d{10})\.json")


@dataclass(frozen=True)
class Pointer:
    number: int
    run: str
    fingerprint: str  # of the data and the options
    data_end: float  # the last instant that was fitted
    started: float  # seconds since 1970

    @property
    def result(self) -> str:
        return f"results/{self.run}.zarr"

    def product(self, name: str) -> str:
        """Return the place of a file that is published with the result."""
        return f"products/{self.run}/{name}"

    @property
    def state(self) -> str:
        return f"state/{self.run}.npz"


def numbers(root: Location) -> list[int]:
    matches = map(_FILE.fullmatch, root.inner("pointers").files())
    return sorted(int(match[1]) for match in matches if match)


def latest(root: Location) -> Pointer | None:
    return read(root, found[-1]) if (found := numbers(root)) else None


def read(root: Location, number: int) -> Pointer:
    fields = root.read_json(_name(number))
    if fields.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"{root} was written by a newer dask-cgp. Upgrade to open it.")
    if fields.keys() != Pointer.__annotations__.keys() or not RUN_NAME.fullmatch(
        str(fields["run"])
    ):
        raise InputError(f"{_name(number)} in {root} is damaged. Delete it to go back one result.")
    return Pointer(**fields)


def create(root: Location, pointer: Pointer) -> None:
    """Raise FileExistsError if another run has taken the number."""
    content = json.dumps({"format_version": FORMAT_VERSION, **asdict(pointer)}, indent=1)
    root.write(_name(pointer.number), content.encode(), only_new=True)


def _name(number: int) -> str:
    return f"pointers/{number:010}.json"
