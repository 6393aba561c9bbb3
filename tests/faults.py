"""Jobs that are started in order to be killed or stopped."""

import subprocess
import sys

import pytest

from tests.clusters import wait_for

posix_signals = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def start_fit(store, folder, *flags):
    command = [
        "fit",
        store,
        folder / "r",
        "--lags",
        3,
        "--lambda1",
        0.1,
        "--checkpoint",
        folder / "c",
    ]
    arguments = [sys.executable, "-m", "dask_cgp", *map(str, [*command, *flags])]
    job = subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, start_new_session=True)
    wait_for(lambda: len(list(folder.glob("c/*/rows-*.npz"))) >= 20, 120)
    return job
