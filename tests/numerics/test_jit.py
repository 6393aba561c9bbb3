import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dask_cgp as cgp


@pytest.mark.slow
def test_a_kernel_is_compiled_anew_when_one_that_it_calls_has_changed(tmp_path):
    unwanted = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(cgp.__file__).parent, tmp_path / "dask_cgp", ignore=unwanted)
    head = "from dask_cgp.numerics.jit import kernel, subkernel\n"
    (package / "outer.py").write_text(
        f"{head}from dask_cgp.inner import inner\n@kernel\ndef outer(): return inner()\n"
    )
    variables = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", "from dask_cgp.outer import outer; print(outer())"]
    for value in 1, 2:
        (package / "inner.py").write_text(f"{head}@subkernel\ndef inner(): return {value}\n")
        assert int(subprocess.check_output(command, cwd=tmp_path, env=variables)) == value
