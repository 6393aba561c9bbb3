"""What the experiments share: arguments, and runs that are spread out and kept as they finish."""

import argparse
import hashlib
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dask
import pandas as pd
from distributed import as_completed

from dask_cgp import FitWarning
from dask_cgp.clusters import cluster
from dask_cgp.engine.workers import active_client
from dask_cgp.progress import showing_progress, stage

Records = list[dict[str, Any]]


def parser_for(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, help=f"default: output/{name}")
    parser.add_argument("--quick", action="store_true", help="a small version, in seconds")
    parser.add_argument("--workers", type=int, help="start this many worker processes")
    parser.add_argument("--scheduler", help="join this cluster, whose workers have one thread each")
    return parser


def output_folder(given: argparse.Namespace, name: str) -> Path:
    return given.output or Path("output", name + "-quick" * given.quick)


def run_all(
    work: Callable[..., Records],
    cases: Sequence[dict[str, Any]],
    folder: Path,
    given: argparse.Namespace,
) -> pd.DataFrame:
    """Return the records of `work(**case)` for each case, running only those not in `folder`."""
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    names = [hashlib.sha256(json.dumps(case).encode()).hexdigest()[:16] for case in cases]
    files = [folder / "runs" / f"{name}.json" for name in names]
    pending = {file: case for file, case in zip(files, cases, strict=True) if not file.exists()}
    with cluster(given.workers, given.scheduler), showing_progress(True):
        advance = stage("Runs", len(pending))
        if client := active_client():
            futures = {client.submit(_alone, work, case): file for file, case in pending.items()}
            finished = ((futures[future], future.result()) for future in as_completed(futures))
        else:
            finished = ((file, _alone(work, case)) for file, case in pending.items())
        for file, records in finished:
            file.with_suffix(".partial").write_text(json.dumps(records))
            file.with_suffix(".partial").replace(file)
            advance()
    table = pd.DataFrame([record for file in files for record in json.loads(file.read_text())])
    table.to_csv(folder / "runs.csv", index=False)
    return table


def _alone(work: Callable[..., Records], case: dict[str, Any]) -> Records:
    """Run a case on one core. Overfitted ends of a path warn, and the records say as much."""
    with dask.config.set(scheduler="sync"), warnings.catch_warnings(), showing_progress(False):
        warnings.simplefilter("ignore", FitWarning)
        return [case | record for record in work(**case)]
