import numpy as np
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


@pytest.fixture
def strong_filters(rng):
    """Return series whose second filter has c = (-0.4, 0.3, -0.5), and their A."""
    adjacency = np.diag(np.full(5, 0.7), -1) + np.diag(rng.uniform(-0.5, 0.5, 6))
    second = -0.4 * np.eye(6) + 0.3 * adjacency - 0.5 * adjacency @ adjacency
    values = rng.standard_normal((5000, 6))
    for k in range(2, 5000):
        values[k] += adjacency @ values[k - 1] + second @ values[k - 2]
    return values, adjacency
