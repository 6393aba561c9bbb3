import numpy as np
import pytest

import dask_cgp as cgp

pytest.register_assert_rewrite(f"{__package__}.helpers")

# A sibling's fixtures are not found by themselves. `suited` asks for `meant`, and gets this one's.
from ..c1a6567.conftest import _buckets, _wet_result, suited  # noqa: E402, F401
from ..c1a6567.conftest import meant as earlier_meant  # noqa: E402, F401
from ..c1a6567.helpers import Given  # noqa: E402
from ..c1a6567.write_samples import ring  # noqa: E402
from ..cases import NODES, stored_series  # noqa: E402
from .helpers import open_sample  # noqa: E402


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    """Give the folder, the model and the `Given` of a stored result. The folder is shared."""
    opened = {}

    def of(name):
        if name not in opened:
            folder = tmp_path_factory.mktemp(name)
            opened[name] = folder, *open_sample(name, folder)
        folder, model, given = opened[name]
        return folder, model.copy(deep=True), given

    return of


@pytest.fixture(scope="session")
def repository(_inputs):
    """Write the input of `REVISIONS`. Give the series at its tag, and their snapshot's id."""
    import icechunk

    made = icechunk.Repository.create(
        icechunk.local_filesystem_storage(str(_inputs[0] / "repository"))
    )

    def commit(data):
        session = made.writable_session("main")
        data.to_zarr(session.store, mode="w", consolidated=False)
        return session.commit("Write the series")

    bare = stored_series().reset_coords(drop=True)
    bare = bare.assign_coords(node=bare["node"].values.astype(object))  # Zarr 3's kind of text.
    made.create_tag("v1", snapshot := commit(bare))
    commit(bare[:210].copy(data=np.flip(bare.values[:210])))
    return bare, snapshot


@pytest.fixture
def meant(earlier_meant, repository):  # noqa: F811
    """Work in the folder of inputs. Return the `Given` that each of `ALL_READINGS` stands for."""
    return earlier_meant | {"repository": Given(repository[0], {})}


@pytest.fixture(scope="session")
def bent():
    """A model, and series in which fir also follows how far ash was from its level."""
    data = ring(20)
    data[2:, NODES.index("fir")] += 1.5 * np.abs(data.sel(node="ash").values[:-2])
    return cgp.fit(data, lags=1, lambda1=0.15, factors=0), data
