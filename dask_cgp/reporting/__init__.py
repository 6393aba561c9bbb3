"""A model as one self-contained HTML page to explore."""

import base64
import hashlib
from dataclasses import dataclass
from html import escape
from importlib import resources
from typing import Unpack

import jinja2
import xarray as xr

from dask_cgp.io.locations import Location, PathOrUrl
from dask_cgp.io.output import check_file, write_file
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.model import check_model
from dask_cgp.reporting.explorer import graph_data
from dask_cgp.reporting.findings import Residuals, page_text, subject_of
from dask_cgp.reporting.pictures import network_picture, png_pictures

# One script, in this order. Each of ours uses only those before it.
SCRIPTS = (
    "d3/zoom.min.js",
    "page/graph.js",
    "page/tables.js",
    "page/scene.js",
    "page/downloads.js",
    "page/controls.js",
)
LICENCES = ("d3/LICENSE", "d3/LICENSE-ease")


@dataclass(frozen=True)
class Report:
    """What `report` returns. A notebook shows it inline.

    Attributes
    ----------
    html : str
        The whole page.
    """

    html: str

    def __repr__(self) -> str:
        return f"<dask-cgp report of {len(self.html) / 1000:,.0f} kB>"

    def _repr_html_(self) -> str:
        # The frame keeps the page's script and styles from the notebook, and the other way round.
        return (
            '<iframe title="dask-cgp report" sandbox="allow-scripts allow-downloads" '
            f'style="width: 100%; height: 64rem; border: 0" srcdoc="{escape(self.html)}"></iframe>'
        )


def report(
    model: xr.Dataset,
    url: PathOrUrl | None = None,
    *,
    data: Data | None = None,
    overwrite: bool = False,
    **reading: Unpack[ReadKeywords],
) -> Report:
    """Make a page on which to explore a model's graph. It is one file, and needs no network.

    It opens with how the input was understood, whether the q-values can be trusted, and the error
    on held-out steps. Click or search a node for its drivers and followers, at any false discovery
    rate. Nodes lie on a map or a grid if they have coordinates, and else by community.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    url : str or path-like, optional
        The file to write. By default, none is written.
    data : path, URL, Dataset, DataArray, DataFrame, array or list, optional
        Series from which to add the `network`, the `same_step_links` and the findings of
        `diagnose`. The network comes first where most of the structure acts within a step.
    overwrite : bool, default False
        Replace a file that is there.
    **reading
        For `data`: `variable`, `time`, `trial`, `exog`, `where` and the reading options of `fit`.

    Returns
    -------
    Report
        A notebook shows it inline, and `html` is its text. It holds up to 200,000 edges, and says
        what it leaves out. With the extra `plot`, it has further pictures.

    Examples
    --------
    >>> import os, tempfile, dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=3, steps=50, lags=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = cgp.report(model, f"{folder}/report.html")
    ...     os.listdir(folder)
    ['report.html']
    """
    check_model(model)
    if url is not None:
        check_file(Location.of(url), overwrite)
    residuals = Residuals.of(model, data, reading)
    script = "\n".join(map(_asset, SCRIPTS))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {
        "ensure_ascii": False,
        "allow_nan": False,
        "separators": (",", ":"),
    }
    text = environment.from_string(_asset("page/page.html")).render(
        **page_text(model, residuals),
        subject=subject_of(model, data),
        graph=graph_data(model, residuals.links),
        pictures=png_pictures(model),
        network_picture=network_picture(model, residuals.network),
        style=_asset("page/page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        licences=list(map(_asset, LICENCES)),
    )
    content = text.encode(errors="replace")  # A name from a file name may not be Unicode.
    if url is not None:
        write_file(Location.of(url), content, overwrite)
    return Report(content.decode())


def _asset(name: str) -> str:
    return resources.files(__name__).joinpath(name).read_text(encoding="utf-8")
