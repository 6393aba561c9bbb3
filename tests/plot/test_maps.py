import dask_cgp as cgp
from dask_cgp import plot


def test_a_map_has_coasts_that_do_not_widen_it(placed):
    model = cgp.fit(placed, lags=1)  # in the Gulf of Guinea
    coasted, bare = plot.flow_map(model), plot.flow_map(model, coast=False)
    assert len(coasted.collections) == len(bare.collections) + 1
    assert len(coasted.collections[-1].get_segments()) > 2
    assert coasted.get_xlim() == bare.get_xlim()
    flat = plot.flow_map(model.rename(lon="x", lat="y"))
    assert len(flat.collections) == len(bare.collections)
