import matplotlib.pyplot as plt
import numpy as np
import pytest


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def placed(data):
    names = ["<script>alert(1)</script>", r"$\broken{$", *"cdefghijkl"]
    return data.assign_coords(
        node=names, lat=("node", np.arange(12.0) % 3), lon=("node", np.arange(12.0))
    )
