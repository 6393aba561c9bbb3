import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp import plot
from jobs.benchmarks import further_questions as cases
from jobs.benchmarks.troubles import troubled

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


@pytest.mark.parametrize("route", ["gram", "wide"])
def test_windows_equal_separate_fits_and_read_each_chunk_once(data, route):
    reads, options = [], {"method": "lasso_var", "lags": 2, "lambda1": 0.1, "route": route}

    def read(block, block_id):
        reads.append(block_id)
        return block

    lazy = da.from_array(data.values, (64, -1)).map_blocks(read, meta=np.empty((0, 0)))
    models = cgp.fit_windows(data.copy(data=lazy), size=150, step=100, tol=1e-7, **options)
    assert len(reads) == len(set(reads))
    assert [model.attrs["window"]["first"] for model in models] == [0, 100, 200]
    assert models[1].attrs["window"]["start"].startswith("2020-04-10")
    for first, model in zip((0, 100, 200), models, strict=True):
        expected = cgp.adjacency(cgp.fit(data[first : first + 150], tol=1e-7, **options))
        np.testing.assert_allclose(cgp.adjacency(model).toarray(), expected.toarray(), atol=1e-5)


def test_windows_show_when_an_edge_came():
    before, after, (source, target) = cases.two_periods(10, 1200, 0.4, seed=0)
    models = cgp.fit_windows(np.vstack([before, after]), size=600, step=300)
    weights = np.array([cgp.adjacency(model)[target, source] for model in models])
    np.testing.assert_allclose(weights, [0, 0, 0, 0.2, 0.4, 0.4, 0.4], atol=0.12)
    line = plot.windows(models, top=1).lines[0]
    assert line.get_label() == f"{source} \N{RIGHTWARDS ARROW} {target}"
    assert line.get_xdata().tolist() == list(range(599, 2400, 300))
    plt.close()


@pytest.mark.slow
def test_close_windows_list_the_edges_of_separate_fits():
    process = troubled(["delays"], nodes=30, steps=1400)
    models = cgp.fit_windows(process.values, size=1200, step=100)
    for first, model in zip((0, 100, 200), models, strict=True):
        alone = cgp.fit(process.values[first : first + 1200])
        found, expected = (
            cgp.edges(m, 1e-3).set_index(["source", "target"]) for m in (model, alone)
        )
        assert len(set(found.index) ^ set(expected.index)) <= 0.05 * len(expected) > 2
        assert (found["z"] - expected["z"]).abs().median() < 0.1
