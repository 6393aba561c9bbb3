"""What gets installed runs the main job, and writes the report, with no checkout in sight."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dask_cgp as cgp
from tests.paths import ROOT


def wheel(folder):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory"]
    subprocess.run([*build, folder], cwd=ROOT, check=True)
    return next(folder.glob("*.whl"))


def repository(folder):
    """Commit a copy of the source, so that a file which Git ignores is found to be missing."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "dask_cgp", folder / "dask_cgp", ignore=ignored)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=Copy"]):
        subprocess.run([*git, *command], cwd=folder, check=True)
    return f"git+{folder.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("source", [wheel, repository])
def test_an_install_goes_from_a_file_to_the_report(source, model, data, tmp_path):
    site, offline = tmp_path / "site", ["--no-index", "--no-deps", "--no-build-isolation"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", site]
    subprocess.run([*install, source(tmp_path / "source")], check=True)

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    where = run(sys.executable, "-c", "import dask_cgp; print(dask_cgp.__file__)")
    assert Path(where).is_relative_to(site)
    coasts = {"lat": ("node", np.linspace(50, 58, 12)), "lon": ("node", np.linspace(-6, 1, 12))}
    if source is wheel:
        data.assign_coords(coasts).to_netcdf(tmp_path / "in.nc")
        run(site / "bin/dask-cgp", "fit", "in.nc", "out.zarr", "--report", "out.html")
        assert "true edges" in run(site / "bin/dask-cgp", "demo")
    else:  # A second fit would only compile the same kernels again.
        cgp.save(model.assign_coords(coasts), tmp_path / "out.zarr")
        run(site / "bin/dask-cgp", "report", "out.zarr")
    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("Natural Earth", "d3-zoom", "class Scene", "Permission"))
