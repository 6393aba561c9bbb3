import numpy as np
import pytest
from scipy.spatial import KDTree

from dask_cgp.drawing.coastlines import coastlines

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.parametrize("turn", [0, 360])
def test_coasts_pass_by_known_capes_and_never_cross_the_map(turn):
    lines = coastlines(np.array([-180.0, 179.0]) + turn / 2, np.array([-60.0, 60.0]))
    capes = np.array([[-5.71, 50.07], [20.0, -34.83], [-80.19, 25.76], [142.53, -10.69]])
    capes[:, 0] += turn * (capes[:, 0] < 0)
    tree = KDTree(np.vstack(lines))
    assert (tree.query(capes)[0] < 0.3).all()
    assert (tree.query([[90.0, 45.0], [20.0, 10.0], [80.0, -30.0]])[0] > 8).all()
    assert max(np.abs(np.diff(line, axis=0)).max() for line in lines) < 10


def test_there_is_no_coast_in_a_town_or_off_the_globe():
    assert coastlines(np.array([-118.5, -118.2]), np.array([33.9, 34.2])) == []
    assert coastlines(np.array([0.0, 50.0]), np.array([0.0, 120.0])) == []
