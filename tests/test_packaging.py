"""What gets installed runs the main job with no checkout in sight."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_the_demo(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory"]
    subprocess.run([*build, tmp_path], cwd=ROOT, check=True)
    install = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--target"]
    subprocess.run([*install, tmp_path / "site", *tmp_path.glob("*.whl")], check=True)

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    where = run(sys.executable, "-c", "import dask_cgp; print(dask_cgp.__file__)")
    assert Path(where).is_relative_to(tmp_path)
    assert "true edges" in run(tmp_path / "site/bin/dask-cgp", "demo")
