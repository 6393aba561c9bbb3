"""Run the notebooks and store their output, so that they can be read without running them.

Usage: python -m jobs.site.notebooks
"""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from jobs import datasets


def _is_worth_keeping(output: nbformat.NotebookNode) -> bool:
    """Warnings show the paths of whoever ran the notebook, and a progress bar leaves a blank."""
    return output.get("name") != "stderr" and output.get("data") != {"text/plain": ""}


def main() -> None:
    if not datasets.FOLDER.exists():
        sys.exit("Set DASK_CGP_DATA to the folder of outside data, which the notebooks read.")
    os.environ["DASK_CGP_DATA"] = str(datasets.FOLDER.resolve())
    for file in sorted(Path(__file__).parents[2].glob("notebooks/*.ipynb")):
        notebook = nbformat.read(file, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            NotebookClient(notebook, record_timing=False).execute(cwd=folder)
        for cell in notebook.cells:
            if "shows-data" in cell.metadata.get("tags", ()):  # The data belong to others.
                cell.outputs = []
            elif cell.cell_type == "code":
                cell.outputs = list(filter(_is_worth_keeping, cell.outputs))
        nbformat.write(notebook, file)
        print(f"Ran {file.name}")


if __name__ == "__main__":
    main()
