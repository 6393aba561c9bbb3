import numpy as np
import pandas as pd
import pytest
import xarray as xr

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


@pytest.fixture
def mixed(rng):
    """a raises b, but e would do as well; c lowers d, three steps later."""
    values = rng.standard_normal((800, 6))
    values[1:, 1] += 0.5 * values[:-1, 0]
    values[3:, 3] -= 0.5 * values[:-3, 2]
    values[:, 4] = values[:, 0] + 0.01 * values[:, 4]
    model = cgp.fit(pd.DataFrame(values, columns=list("abcdef")))
    return model.assign_coords(x=("node", np.arange(6.0)), y=("node", np.arange(6.0) % 2))


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_pictures_show_doubt_sign_and_delay_and_can_keep_to_firm_edges(mixed):
    def words(ax):
        legend = ax.get_legend().get_texts() if ax.get_legend() else []
        return " | ".join(text.get_text() for text in [*ax.texts, *legend])

    for draw, doubt in [(plot.flow_map, "doubt"), (plot.network, "doubt"), (plot.heat_map, "?")]:
        assert doubt in words(draw(mixed, fdr=0.001))
        firm = words(draw(mixed, fdr=0.001, firm=True))
        assert doubt not in firm
        assert "3" in firm.split(" | ")
    assert {*"abcdef", "hollow: lowers (1)"} <= {
        *words(plot.flow_map(mixed, fdr=0.001)).split(" | ")
    }
    for draw in (plot.flow_map, plot.network, plot.heat_map):
        assert "No edge" in words(draw(mixed.isel(edge=[]), fdr=1e-300))


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_the_summary_and_exports_quote_the_estimate(mixed, tmp_path):
    edge = cgp.edges(mixed, 0.001, firm=True, details=True).iloc[0]
    assert f"c -> d  estimate {edge['estimate']:+.3g} ({edge['lower']:.3g}" in str(
        cgp.summary(mixed)
    )
    cgp.export(mixed, tmp_path / "firm.csv", fdr=0.001, firm=True)
    (saved,) = pd.read_csv(tmp_path / "firm.csv").to_dict("records")
    graph = cgp.to_networkx(mixed, fdr=0.001)
    for name in ("estimate", "lower", "upper"):
        assert saved[name] == pytest.approx(edge[name]) == graph.edges["c", "d"][name]
    assert sorted(bool(doubt) for *_, doubt in graph.edges(data="doubt"))[-1]


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_responses_are_drawn_for_the_nodes_that_are_asked_for(mixed):
    response = cgp.impulse_response(mixed, "c", steps=5)
    ax = plot.responses(response, nodes=["f", "c"])
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["f", "c"]
    with pytest.raises(cgp.InputError, match="nowhere"):
        plot.responses(response, nodes=["nowhere"])


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_an_edge_from_an_index_runs_neither_east_nor_west(rng):
    index, values = rng.standard_normal(400), rng.standard_normal((400, 4, 4))
    values[1:, :, :2] += index[:-1, None, None]
    coords = {"lat": np.arange(4.0), "lon": np.arange(4.0)}
    data = xr.Dataset({"sst": (("time", *coords), values), "soi": ("time", index)}, coords)
    halves = {"west": {"lon": slice(0, 1)}, "east": {"lon": slice(2, 3)}}
    ax = plot.flow_map(cgp.fit(data, variable=["sst", "soi"], regions=halves), top=1)
    assert ax.get_legend().get_texts()[0].get_text() == "from or to an index (1)"
