import pytest

import dask_cgp as cgp


def test_a_model_with_nodes_selected_is_refused(model):
    with pytest.raises(cgp.InputError, match="whole model"):
        cgp.edges(model.isel(node=slice(1, None)))
