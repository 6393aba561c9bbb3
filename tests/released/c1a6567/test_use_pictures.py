"""Every new picture. How one looks is free, so only that arguments change it is checked."""

import dask_cgp as cgp
from dask_cgp import plot

from ..cases import LASSO
from ..test_use_pictures import assert_all_differ, axes


def test_driver_effects(sample):
    model, ax = sample("drivers")[1], axes()
    assert plot.driver_effects(model, ax=ax) is ax
    assert_all_differ(ax, plot.driver_effects(model, top=1, ax=axes()))


def test_responses(model):
    bands, ax = cgp.impulse_response(model, "ash", level=0.9), axes()
    assert plot.responses(bands, ax=ax) is ax
    assert_all_differ(ax, plot.responses(bands["response"], top=1, ax=axes()))


def test_coherence(model):
    spectra, ax = cgp.directed_coherence(model), axes()
    assert plot.coherence(spectra, ax=ax) is ax
    assert_all_differ(ax, plot.coherence(spectra, top=1, ax=axes()))


def test_windows(series):
    models, ax = cgp.fit_windows(series, size=120, **LASSO), axes()
    assert plot.windows(models, ax=ax) is ax
    assert_all_differ(ax, plot.windows(models, top=1, ax=axes()))


def test_same_step(model, series):
    links, ax = cgp.same_step_links(model, series, fdr=1.0), axes()
    assert plot.same_step(links, ax=ax) is ax
    assert_all_differ(ax, plot.same_step(links, top=1, ax=axes()))


def test_spillovers(model, series):
    shares, ax = cgp.connectedness(model, series), axes()
    assert plot.spillovers(shares, ax=ax) is ax
    assert_all_differ(ax, plot.spillovers(shares, top=2, ax=axes()))


def test_differences(sample):
    model, ax = sample("delays")[1], axes()
    flipped = model.assign(weight=-model["weight"], debiased=-model["debiased"])
    comparison = cgp.compare(model, flipped)
    assert plot.differences(comparison, ax=ax) is ax
    assert_all_differ(ax, plot.differences(comparison, top=1, ax=axes()))


def test_a_map_without_its_coast(model):
    """The stored nodes lie about eastern Spain."""
    assert_all_differ(plot.flow_map(model, ax=axes()), plot.flow_map(model, coast=False, ax=axes()))
