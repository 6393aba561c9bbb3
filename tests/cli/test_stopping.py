import os
import signal
import subprocess
import sys

import psutil
import pytest

from tests.clusters import wait_for
from tests.faults import posix_signals, start_fit


@pytest.mark.slow
@posix_signals
@pytest.mark.parametrize(
    ("number", "flags"),
    [(signal.SIGINT, ["--workers", 2]), (signal.SIGTERM, ["--workers", 2]), (signal.SIGTERM, [])],
)
def test_a_signal_stops_the_job_cleanly(big_store, tmp_path, number, flags):
    # A shell's background job ignores Ctrl-C, and would hand that down to ours.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    job = start_fit(big_store, tmp_path, "--tol", 1e-9, *flags)
    signal.signal(signal.SIGINT, inherited)
    children = psutil.Process(job.pid).children(recursive=True)
    # A terminal sends Ctrl-C to the whole group; a batch system signals the job itself.
    (os.killpg if number == signal.SIGINT else os.kill)(job.pid, number)
    said = job.communicate(timeout=60)[1]
    assert job.returncode == 128 + number
    assert "Stopped" in said
    assert "Traceback" not in said
    wait_for(lambda: not any(c.is_running() and c.status() != "zombie" for c in children), 10)
    assert [path.name for path in tmp_path.iterdir()] == ["c"]


@pytest.mark.slow
@posix_signals
def test_a_signal_does_not_wait_for_a_long_task(store, tmp_path):
    script = """if True:
        import signal, threading, time
        from dask_cgp.cli.main import main
        from dask_cgp.engine import reduction

        def long_task(*_, **__):
            time.sleep(0.5)  # Until the main thread sleeps, which this signal does not end.
            signal.pthread_kill(threading.get_ident(), signal.SIGTERM)
            time.sleep(600)

        reduction._reduce_block = long_task
        main()
    """
    command = [sys.executable, "-c", script, "fit", store, tmp_path / "result", "--lags", "1"]
    assert subprocess.run(command, timeout=60).returncode == 143


@posix_signals
def test_a_repeated_signal_lets_the_clean_up_finish():
    script = """if True:
        import signal
        from dask_cgp.cli.stopping import stopping_on_signals

        with stopping_on_signals():
            try:
                signal.raise_signal(signal.SIGTERM)
            except KeyboardInterrupt:
                signal.raise_signal(signal.SIGTERM)
                print("cleaned up")
    """
    assert subprocess.check_output([sys.executable, "-c", script], timeout=60) == b"cleaned up\n"
