import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp import plot

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


def test_a_shape_is_drawn_in_the_datas_units_at_its_lag(rng):
    values = rng.normal(size=(4000, 5))
    values[2:, 2] += np.abs(values[:-2, 0])
    values[1:, 4] += values[:-1, 1] * values[:-1, 3]
    model = cgp.fit(values := values * [2, 1, 10, 1, 1])
    ax = plot.link_shape(model, values, 0, 2)
    x, y = np.array(ax.containers[0].lines[0].get_data(), float)
    np.testing.assert_allclose(y, 10 * (np.abs(x) / 2 - np.sqrt(2 / np.pi)), atol=2.5)
    assert "2 steps before" in ax.get_xlabel()
    high, low = (own.lines[0].get_data() for own in plot.link_shape(model, values, 1, 4).containers)
    assert np.polyfit(*np.array(high, float), 1)[0] == pytest.approx(0.8, abs=0.1)
    assert np.polyfit(*np.array(low, float), 1)[0] == pytest.approx(-0.8, abs=0.1)
    with pytest.raises(cgp.InputError, match="two different nodes"):
        plot.link_shape(model, values, 1, 1)
