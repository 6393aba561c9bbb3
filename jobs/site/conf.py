"""Sphinx's settings."""

import os

import dask_cgp
from jobs import datasets

project = html_title = "dask-cgp"
release = dask_cgp.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False

smartquotes = False  # It would turn the -- of a flag into a dash.
default_role = "code"
autodoc_typehints = "none"  # The docstrings give the types in words.
napoleon_use_ivar = True
templates_path = ["templates"]
# On macOS and Windows, plan and Plan would be one file.
autosummary_filename_map = {"dask_cgp.Plan": "dask_cgp.Plan-class"}

myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 600, True
nb_execution_in_temp = True
nb_output_stderr = "remove"  # Warnings there would show the builder's paths; summaries repeat them.
# Without the outside data, the notebooks that read them show the output that they have stored.
WORKED = ["weather-field.ipynb", "traffic-sensors.ipynb", "monetary-shock.ipynb"]
nb_execution_excludepatterns = [] if datasets.FOLDER.exists() else WORKED
os.environ["DASK_CGP_DATA"] = str(datasets.FOLDER.resolve())
