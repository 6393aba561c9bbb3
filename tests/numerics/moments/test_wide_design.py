from dataclasses import replace

import numpy as np
import pytest
from distributed.protocol import deserialize, serialize
from scipy import sparse
from scipy.ndimage import gaussian_filter

from dask_cgp.numerics.integer_products import INSTRUCTIONS, instruction
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments import wide_design
from dask_cgp.numerics.moments.time_blocks import TimeBlock
from dask_cgp.numerics.moments.wide_design import MANY_SOURCES, WideDesign
from dask_cgp.numerics.shortlists import Shortlists

NODES, STEPS, LAGS, ROWS, WANTED = MANY_SOURCES + 21, 300, 3, np.arange(3, 30), 8
SERIES = {
    "normal": lambda rng: rng.standard_normal((NODES, STEPS)),
    "heavy tails": lambda rng: rng.standard_t(1.5, (NODES, STEPS)),
    "a smooth field": lambda rng: gaussian_filter(rng.standard_normal((NODES, STEPS)), (60, 5)),
}


def design_of(values):
    block = TimeBlock(values, np.arange(LAGS, STEPS))
    return WideDesign.on_the_past(values, values, [block], np.ones((LAGS, NODES)), delays=(1, 3))


def screened(design, rows, coefs, weights, listed, allows):
    lists = Shortlists.empty(np.zeros(len(rows)), np.full(len(rows), WANTED), listed, allows)
    design.screen(rows, coefs, weights, np.zeros(len(rows)), lists)
    return lists


@pytest.mark.parametrize("in_integers", [True, False])
@pytest.mark.parametrize("allows", [False, True])
@pytest.mark.parametrize("kind", SERIES)
def test_a_screen_lists_the_exact_best_that_may_enter(rng, monkeypatch, kind, allows, in_integers):
    monkeypatch.setattr(wide_design, "TILE_VALUES", 1)
    if not in_integers:
        monkeypatch.setattr(wide_design, "instruction", lambda: None)
    values, shape = SERIES[kind](rng), (len(ROWS), LAGS * NODES)
    coefs, listed = (sparse.random_array(shape, density=d, rng=rng).tocsr() for d in (0.002, 0.3))
    weights = np.where(rng.random(shape[1]) < 0.1, np.inf, rng.uniform(0.999, 1.001, shape[1]))

    lists = screened(design_of(values), ROWS, coefs, weights, Members.of(listed), allows)

    past = np.vstack([values[:, LAGS - lag : -lag] for lag in range(1, LAGS + 1)])
    scores = abs((values[ROWS, LAGS:] - coefs @ past) @ past.T) / (STEPS - LAGS) / weights
    scores *= (listed.toarray() != 0) == allows
    scores[:, NODES : 2 * NODES] = 0.0  # Lag 2 is no delay.
    best = np.sort(np.argsort(-scores, axis=1)[:, :WANTED], axis=1)
    np.testing.assert_array_equal(np.sort(lists.columns, axis=1), best)
    np.testing.assert_allclose(lists.scores, np.take_along_axis(scores, lists.columns, axis=1))


@pytest.mark.skipif(instruction() is None, reason="this processor screens in floats")
def test_a_design_that_was_packed_on_another_processor_screens_the_same(rng):
    design = design_of(SERIES["normal"](rng))
    for places in design._tiles():
        design._packed(places, next(own for own in INSTRUCTIONS if own != instruction()))
    nothing = sparse.csr_array((len(ROWS), LAGS * NODES))
    given = ROWS, nothing, np.ones(LAGS * NODES), Members.of(nothing), False

    found = screened(arrived := deserialize(*serialize(design)), *given)

    expected = screened(replace(design, packed={}), *given)
    np.testing.assert_array_equal(found.columns, expected.columns)
    assert arrived.packed, "the products were not taken in integers"
    assert design.packed, "the sender keeps its own tiles"
