import io

import matplotlib.pyplot as plt
import numpy as np

import dask_cgp as cgp
from dask_cgp import plot


def test_curves_show_what_they_are_given(placed):
    model = cgp.fit(placed, lags=2)
    assert (
        sum(len(line.get_ydata()) for line in plot.validation_curve(model).lines[:-1])
        == model.sizes["try1"]
    )
    assert len(plot.path(cgp.penalty_path(placed, 3, lags=2), top=5).lines) == 5
    bands = cgp.forecast(model, placed)
    ax = plot.fan(bands, placed, node=r"$\broken{$")
    np.testing.assert_allclose(ax.lines[1].get_ydata(), bands["mean"][:, 1])
    plt.savefig(io.BytesIO())
