"""Every new picture. How one looks is free, so only that arguments change it is checked."""

import dask_cgp as cgp
from dask_cgp import plot

from ..test_use_pictures import assert_all_differ, axes


def test_backtest(model, series):
    short, long = (cgp.backtest(model, series, steps=steps) for steps in (2, 4))
    ax = axes()
    assert plot.backtest(short, ax=ax) is ax
    assert_all_differ(ax, plot.backtest(long, ax=axes()))


def test_link_shape(bent):
    (model, data), ax = bent, axes()
    assert plot.link_shape(model, data, "ash", "fir", ax=ax) is ax
    assert_all_differ(ax, plot.link_shape(model, data, "ash", "birch", ax=axes()))


def test_a_map_of_regions(sample):
    assert_all_differ(plot.flow_map(sample("regions")[1], ax=axes()), axes())
