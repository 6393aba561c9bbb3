import os
import re
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

import dask_cgp as cgp
from dask_cgp import progress


@pytest.mark.slow
def test_long_work_reports_the_share_of_the_whole_that_is_done(capsys, monkeypatch):
    data = cgp.simulate(nodes=210, steps=100)[0]
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "LOG_LINE_SECONDS", 0)
    monkeypatch.setattr(progress, "_told_of_compiling", [True])
    cgp.fit(data, lags=2)
    assert capsys.readouterr() == ("", "")
    cgp.fit(data, lags=2, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "Reading the series" in err
    assert "Solving rows" in err
    shares = [int(share) for share in re.findall(r"(\d+)% done", err)]
    assert shares == sorted(shares)
    assert shares[0] == 0
    assert shares[-1] > 90
    assert len(set(shares)) > 10


@pytest.mark.slow
def test_compiling_is_announced_once_and_an_images_kernels_spare_it(tmp_path):
    script = """if True:
        from dask_cgp.engine import execution
        from dask_cgp.inference.calibration import _running_mean, np
        from dask_cgp.progress import showing_progress
        with showing_progress(None):
            _running_mean(np.ones(3), 0.5), _running_mean(np.ones(3), 1)
        import numba  # What others compile, even with no module to its name, is not our business.
        numba.njit(eval("lambda: 1", {}))()
    """

    def said(cache, **variables):
        variables |= {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        done = subprocess.run(
            [sys.executable, "-c", script], env=os.environ | variables, capture_output=True
        )
        assert done.returncode == 0
        return done.stderr.count(b"Compiling kernels")

    assert said("built") == 1
    assert said("fresh", DASK_CGP_KERNELS=str(tmp_path / "built")) == 0


def test_a_notebook_gets_a_bar_that_goes_and_no_warning():
    script = """if True:
        from dask_cgp import progress
        progress.QUIET_SECONDS = 0
        with progress.showing_progress(None):
            progress.stage("Counting", 2)()
    """
    notebook, messages = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(script)]), []

    class Watched(NotebookClient):
        def process_message(self, message, *others):
            messages.append(str(message["content"]))
            return super().process_message(message, *others)

    (output,) = Watched(notebook).execute().cells[0].outputs
    assert output.data == {"text/plain": ""}
    assert any("</progress> 0% done: Counting" in message for message in messages)
