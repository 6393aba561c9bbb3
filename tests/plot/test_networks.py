import numpy as np

import dask_cgp as cgp
from dask_cgp import plot


def test_pictures_run_from_source_to_target(placed, rng):
    placed.values = rng.standard_normal(placed.shape)
    placed.values[1:, 7] += placed.values[:-1, 2]
    model = cgp.fit(placed, lags=1)
    (arrows,) = [c for c in plot.flow_map(model, top=1).collections if hasattr(c, "U")]
    assert (arrows.X[0], arrows.U[0]) == (2, 5)
    ax = plot.heat_map(model)
    row, column = np.unravel_index(ax.images[0].get_array().argmax(), (12, 12))
    assert (ax.get_xticklabels()[column].get_text(), ax.get_yticklabels()[row].get_text()) == (
        "c",
        "h",
    )
    arrow, *labels = plot.network(model, top=1).texts
    head = min(
        labels, key=lambda label: np.linalg.norm(np.subtract(label.get_position(), arrow.xy))
    )
    assert head.get_text() == "h"


def test_a_large_heat_map_shows_communities(rng):
    _, model = cgp.simulate("kr", nodes=1200, steps=5)
    members = rng.permutation(1200).reshape(4, 300)
    ends = members[rng.integers(4, size=(30_000, 1)), rng.integers(300, size=(30_000, 2))]
    ends[:1000] = rng.integers(1200, size=(1000, 2))
    edges = {"source": ends[:, 0], "target": ends[:, 1], "weight": np.ones(len(ends))}
    model = model.drop_dims("edge").assign({name: ("edge", own) for name, own in edges.items()})
    blocks = plot.heat_map(model).images[0].get_array().reshape(4, 60, 4, 60).sum(axis=(1, 3))
    assert np.trace(blocks) > 0.9 * blocks.sum()
