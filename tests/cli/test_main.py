import subprocess
import sys

import pytest

import dask_cgp as cgp


@pytest.mark.parametrize(
    "flags", [["--lags", "0"], ["--lambda1", "x"], ["--nope"], ["--workers", 1, "--scheduler", "x"]]
)
def test_bad_usage_exits_with_2(cli, store, tmp_path, flags):
    cli("fit", store, tmp_path / "r", *flags, code=2)
    assert not (tmp_path / "r").exists()


def test_other_failures_exit_with_1(cli, store, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_cgp.fit", lambda *_, **__: 1 / 0)
    assert "--debug" in cli("fit", store, tmp_path / "r", code=1).stderr
    assert "Traceback" in cli("fit", store, tmp_path / "r", "--debug", code=1).stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "unneeded"),
    [
        ("--help", {"xarray", "dask", "zarr", "numba"}),
        ("--version", {"xarray", "dask", "zarr", "numba"}),
        ("edges", {"numba", "llvmlite"}),
        ("info", {"numba", "llvmlite"}),
    ],
)
def test_a_command_loads_only_what_it_needs(model, tmp_path, command, unneeded):
    cgp.save(model, tmp_path / "r")
    arguments = [command] if command.startswith("-") else [command, tmp_path / "r"]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "dask_cgp", *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & unneeded


UNREAD_FUTURES = """
import asyncio, datetime
from tornado.locks import Event
from dask_cgp.cli.main import main

async def leave_unread():
    # Dask waits like this between batches of messages.
    timer, other = Event().wait(datetime.timedelta(0)), asyncio.Future()
    other.set_exception(TimeoutError("no answer"))
    await asyncio.sleep(0.05)
    return timer, other

unread = asyncio.run(leave_unread())
try:
    main()
finally:
    del unread
"""


def test_an_unread_timer_of_dasks_is_not_logged_but_other_errors_are():
    command = [sys.executable, "-c", UNREAD_FUTURES, "--version"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "TimeoutError: no answer" in log
    assert "TimeoutError: Timeout" not in log
