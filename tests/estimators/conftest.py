import pytest

import dask_cgp as cgp
from tests.estimators.objectives import NODES


@pytest.fixture(scope="module")
def values():
    return cgp.simulate("kr", nodes=NODES, steps=150, seed=2)[0].values


@pytest.fixture
def hub_and_shared_shocks(rng):
    """More nodes than steps, which all follow the first and share most of their noise."""
    values = 0.3 * rng.standard_normal((460, 150)) + rng.standard_normal((460, 1))
    values[:, 0] = rng.standard_normal(460)
    for step in range(2, 460):
        values[step, 0] += 0.6 * values[step - 1, 0]
        values[step, 1:] += 0.8 * values[step - 1, 0] + 0.4 * values[step - 2, 0]
    return values[:60], values[60:]
