"""Publish a run's result so that readers only ever see whole ones, and never an older one."""

import json
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, Self

from dask_cgp.engine import codec
from dask_cgp.errors import InputError, WarningTally, warn
from dask_cgp.io import pointers
from dask_cgp.io.locations import Location
from dask_cgp.io.output import PROBE, Output, check_writable
from dask_cgp.io.pointers import Pointer
from dask_cgp.io.results import STALE_SECONDS, load, save
from dask_cgp.scheduled.products import FILES
from dask_cgp.scheduled.state import State
from dask_cgp.scheduled.updating import Outcome, Previous

ATTEMPTS = 20
_STAMP = "%Y%m%dT%H%M%SZ"


def run_name() -> str:
    return f"{datetime.now(UTC):{_STAMP}}-{uuid.uuid4().hex[:8]}"


@contextmanager
def afterwards(failure: str) -> Iterator[None]:
    """What follows publication must not fail a run whose result is out."""
    try:
        yield
    except (OSError, InputError) as error:
        warn(f"{failure}: {error}")


@dataclass(frozen=True)
class Publication:
    root: Location
    seen: Pointer | None  # the latest when this run began, before it looked at the data

    @classmethod
    def open(cls, root: Location, inputs: Sequence[Location]) -> Self:
        for source in inputs:
            if source.contains(root) or root.contains(source):
                raise InputError(f"The output {root} overlaps {source}. Write elsewhere.")
        if not root.exists(pointers.MARKER):
            others = [n for n in root.entries() if not n.startswith((pointers.MARKER, PROBE))]
            others = others and root.files()  # Empty folders do no harm.
            if others and not root.exists(pointers.MARKER):
                raise InputError(f"{root} exists and is not a job's output. Choose another place.")
            root.write(
                pointers.MARKER, json.dumps({"format_version": pointers.FORMAT_VERSION}).encode()
            )
        check_writable(root)
        if not root.creates_atomically:
            warn(
                f"{root} is on a file system with no conditional write, so of two runs that finish "
                "together, the older may be published. Do not let runs overlap."
            )
        return cls(root, pointers.latest(root))

    def last_model(self) -> Any:
        try:
            return self.seen and load(self.root.inner(self.seen.result))
        except InputError:
            return None

    def previous(self, model: Any) -> Previous | str:
        """Return what there is to carry on from, or why there is nothing."""
        if self.seen is None:
            return "this is the first run"
        if model is None:
            return "the last result is damaged or gone"
        try:
            state = State.decoded(self.root.read(self.seen.state))
        except FileNotFoundError:
            return "the last run kept no moments"
        return Previous(model, state) if state else "the kept moments cannot be read"

    def publish(
        self, outcome: Outcome, products: Mapping[str, bytes], fingerprint: str, started: float
    ) -> Pointer | None:
        """Return the new pointer, or None if a run on the same or later data got there first."""
        current = self.seen
        pointer = Pointer(0, run_name(), fingerprint, outcome.data_end, started)
        save(outcome.model, self.root.inner(pointer.result))
        for name, content in products.items():
            self.root.write(pointer.product(name), content)
        if outcome.state:
            self.root.write(pointer.state, codec.encode(outcome.state))
        for attempt in range(ATTEMPTS):
            pointer = replace(pointer, number=current.number + 1 if current else 1)
            try:
                pointers.create(self.root, pointer)
            except OSError:
                if attempt == ATTEMPTS - 1:
                    raise
                taken = pointer.number in pointers.numbers(self.root)
                # A retried request may have found its own first try.
                if not (taken and pointers.read(self.root, pointer.number) == pointer):
                    current = pointers.latest(self.root)
                    if current and current != self.seen and self._yields(pointer, outcome, current):
                        with afterwards(f"The unpublished {pointer.result} could not be removed"):
                            self._remove(pointer.run)
                        return None
                    continue
            break
        if current:
            with afterwards(f"The old {current.state} could not be removed"):
                self.root.remove(current.state)
        return pointer

    def _yields(self, own: Pointer, outcome: Outcome, other: Pointer) -> bool:
        """Say whether a result that was published meanwhile makes this one needless."""
        is_later = (other.data_end, other.started) >= (own.data_end, own.started)
        if is_later or other.fingerprint == own.fingerprint:
            return True
        # Some input has no marks, as on the web, and only the results show that it was the same.
        model = replace(self, seen=other).last_model() if other.data_end == own.data_end else None
        return model is not None and model.identical(outcome.model)

    def retain(self, count: int) -> list[str]:
        """Remove all but the last `count` results, and what killed runs left over a day ago."""
        removed, failures = [], WarningTally()
        with afterwards("Old results could not be listed, so none was removed"):
            for run in self._outdated(count):
                with (
                    failures.collecting(run),
                    afterwards(f"The old run {run} could not be removed"),
                ):
                    removed += [run] * self._remove(run)
        failures.report("run")
        return removed

    def _outdated(self, count: int) -> list[str]:
        found = self.root.inner("results").files()
        runs = {name.partition(".")[0] for name in found if pointers.RUN_NAME.match(name)}
        numbers = pointers.numbers(self.root)[-len(runs) - count :]
        published = [pointers.read(self.root, number).run for number in numbers]
        stale = f"{datetime.fromtimestamp(time.time() - STALE_SECONDS, UTC):{_STAMP}}"
        return [
            run for run in sorted(runs - set(published[-count:])) if run in published or run < stale
        ]

    def _remove(self, run: str) -> bool:
        """Remove a run's files, unless someone has put their own among them."""
        place = self.root.inner(f"results/{run}.zarr")
        try:
            Output(place, "result", overwrite=True).check()
        except InputError:
            return False
        # The attributes go last, since they say that what is left is ours.
        names = sorted(place.files(), key=lambda name: (name != ".zmetadata", name == ".zattrs"))
        self.root.remove(*(f"products/{run}/{name}" for name in FILES.values()))
        self.root.remove(f"state/{run}.npz", *(f"results/{run}.zarr/{name}" for name in names))
        return True
