"""The report as a file and as a command. `test_explorer.py` runs it in a browser."""

import json
import re
import zipfile

import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp.reporting import pictures
from dask_cgp.reporting.findings import subject_of
from tests.paths import SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def graph_in(page):
    return json.loads(re.search(r'application/json">(.*?)</script>', page)[1])


@pytest.mark.slow
def test_the_page_opens_with_the_input_the_trust_and_the_held_out_error(model):
    page = cgp.report(model).html
    opening = page[page.index("<main>") : page.index('id="explorer"')]
    assert "400 steps, from 2020-01-01" in opening
    assert f"scored {model.attrs['placebo_spread']:.2f} times" in opening
    assert f"is {np.exp(np.log(model['held_out_ratio']).mean()):.2f} times" in opening
    assert {*re.findall(r'(?:src|href)="(\w+)', page)} == {"data"}
    worse = model.assign(held_out_ratio=model["held_out_ratio"] * 0 + 1.3)
    page = cgp.report(worse.assign_attrs(converged=False, stable=False)).html
    assert all(words in page for words in ("No: 30% more", "may be off", "without bound"))


@pytest.mark.slow
def test_a_result_of_format_1_makes_a_report(tmp_path):
    zipfile.ZipFile(SAMPLES / "result-format-1.zip").extractall(tmp_path)
    model = cgp.load(next(tmp_path.rglob(".zgroup")).parent)
    page = cgp.report(model).html
    assert "Not checked" in page
    assert len(graph_in(page)["edges"]["source"]) == len(cgp.edges(model))


@pytest.mark.slow
def test_what_the_report_lacks_is_said(model, data, monkeypatch):
    monkeypatch.setattr(pictures, "find_spec", lambda name: None)
    with pytest.warns(cgp.FitWarning, match="18 complete steps"):
        page = cgp.report(model, data=data[:20]).html
    assert "18 complete steps" in page
    assert "need matplotlib" in page
    with pytest.warns(cgp.FitWarning, match="no effect without data"):
        cgp.report(model, separator=";")
    with pytest.raises(cgp.InputError, match="no option 'ouput'"):
        cgp.report(model, ouput="page.html")


@pytest.mark.slow
def test_one_command_goes_from_a_file_to_the_explorer(cli, data, tmp_path):
    source, result, page = tmp_path / "in.csv", tmp_path / "out.zarr", tmp_path / "new/page.html"
    data[5, 0] = np.nan
    data.to_pandas().to_csv(source, sep="|", encoding="utf-16-le")
    reading = "--separator", "|", "--encoding", "utf-16-le"
    output = cli("fit", source, result, "--report", page, *reading).output
    assert str(page) in output
    assert "were replaced by" not in output
    graph = graph_in(text := page.read_text(encoding="utf-8"))
    assert "were replaced by" in text
    assert len(graph["edges"]["source"]) == len(cgp.edges(cgp.load(result)))
    assert graph["links"] is not None
    cli("report", result, "--data", source, "--output", page, "--overwrite", *reading)
    assert graph_in(page.read_text(encoding="utf-8")) == graph

    for bad, why in {
        page: "exists",
        source: ".html file",
        tmp_path / "other.zarr/page.html": "would lie in",
        source / "page.html": "would lie in",
        page / "page.html": "not a writable folder",
    }.items():
        assert why in cli("fit", source, tmp_path / "other.zarr", "--report", bad, code=2).output
        assert not (tmp_path / "other.zarr").exists()


def test_the_title_names_the_file_of_a_url_and_none_of_its_credentials(model):
    url = "simplecache::https://user:secret@127.0.0.1/folder/sites.csv?token=a/secret"
    assert subject_of(model, url) == "sites.csv"
