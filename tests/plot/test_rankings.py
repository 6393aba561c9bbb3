"""The pictures of the further questions, those of `plot/dynamics.py` among them."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from dask_cgp import plot

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


def test_pictures_show_what_they_are_given(small):
    names = ["_a", r"$\broken{$", "c", "d", "e"]
    data = pd.DataFrame(small[0], columns=names)
    model = cgp.fit(data)
    links, spill = cgp.same_step_links(model, data), cgp.connectedness(model, data)
    bars = plot.same_step(links).patches
    np.testing.assert_allclose([bar.get_width() for bar in bars], links["partial_correlation"])
    giver = spill["net"].argmax("node")
    assert plot.spillovers(spill).patches[0].get_width() == spill["to"][giver]
    spectra = cgp.directed_coherence(model)
    assert plot.coherence(spectra).lines[0].get_ydata().max() == spectra.max()
    source = spectra["source"].values[0]
    bands = cgp.impulse_response(model, source, level=0.9)
    largest = abs(bands["response"].drop_sel(node=source)).max()
    assert abs(plot.responses(bands).lines[0].get_ydata()).max() == largest
    changed = cgp.compare(model, cgp.fit(data[::-1].reset_index(drop=True)))
    points = {own.get_label(): own.get_offsets() for own in plot.differences(changed).collections}
    np.testing.assert_allclose(points["model b"][:, 0].filled(np.nan), changed["weight_b"])
    assert len(points["not selected"]) == changed["difference"].isna().sum() > 0
    plot.same_step(links[:0]), plot.differences(changed[:0]), plot.coherence(spectra[:0])
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")
