import os
import pickle
import subprocess
import sys

import numba
import numpy as np
import pytest
from llvmlite import ir
from scipy.ndimage import gaussian_filter

from dask_cgp.numerics import integer_products
from dask_cgp.numerics.integer_products import (
    INSTRUCTIONS,
    PackedRows,
    PackedSources,
    instruction,
    screen_packed,
)
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.shortlists import Shortlists

pytestmark = pytest.mark.skipif(instruction() is None, reason="this processor screens in floats")
each_layout = pytest.mark.parametrize("layout", INSTRUCTIONS, ids=lambda own: own.feature)
STARTS = np.array([3, 0])
SERIES = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "heavy tails": lambda rng, shape: rng.standard_cauchy(shape),
    "a smooth field": lambda rng, shape: gaussian_filter(rng.standard_normal(shape), (8, 60)),
    "rare events": lambda rng, shape: (rng.random(shape) < 0.004) - 0.004,
    "a level": lambda rng, shape: np.ones(shape) * rng.uniform(1e-9, 1e9, (shape[0], 1)),
}


def upper_bounds(rows, sources, layout=None):
    """Return the most that the screen says each product can be, as (row, delay x source)."""
    layout, width = layout or instruction(), len(STARTS) * len(sources)
    nothing = Members.of_sizes(np.zeros(len(rows), int), np.empty(0))
    lists = Shortlists.empty(np.zeros(len(rows)), np.full(len(rows), width), nothing, False)
    packed = (
        PackedRows.of(rows, STARTS, sources.shape[1], layout),
        PackedSources.of(sources, layout),
    )
    screen_packed(*packed, len(sources) * np.arange(len(STARTS)), np.ones(width), lists)
    assert (lists.counts == width).all()
    return np.take_along_axis(lists.scores, np.argsort(lists.columns, axis=1), axis=1)


@pytest.mark.parametrize("kind", SERIES)
@pytest.mark.parametrize(("rows", "sources", "steps"), [(1, 1, 1), (7, 35, 101), (100, 70, 5000)])
def test_the_bound_holds_and_is_close(rng, kind, rows, sources, steps):
    right = SERIES[kind](rng, (sources, steps + 3))
    left = SERIES[kind](rng, (rows, steps))
    left[0] = 1e9 * right[0, 3:]  # The largest sum that there can be.

    found = upper_bounds(left, right)

    exact = abs(np.hstack([left @ right[:, start:][:, :steps].T for start in STARTS]))
    sizes = np.outer(np.linalg.norm(left, axis=1), np.tile(np.linalg.norm(right, axis=1), 2))
    assert (found >= exact).all()
    assert (found - exact <= 0.06 * sizes).all()
    if kind == "normal" and steps > 1000:  # A long record costs no digits: a third of a z.
        assert np.mean((found - exact) / sizes) * steps**0.5 < 1 / 3


def plain_multiply_add(builder, layout, total, unsigned, signed):
    """Do what Intel's manual says of pmaddubsw and vpdpbusd, in code that any processor runs."""
    wide, count = ir.VectorType(ir.IntType(32), layout.register_bytes), total.type.count
    products = builder.mul(builder.zext(unsigned, wide), builder.sext(signed, wide))
    sums = (narrow := ir.VectorType(ir.IntType(32), count))(None)
    for first in range(layout.steps):
        places = narrow(list(range(first, layout.register_bytes, layout.steps)))
        sums = builder.add(sums, builder.shuffle_vector(products, products, places))
    return builder.add(total, builder.trunc(sums, total.type))


@pytest.mark.slow
@each_layout
def test_every_layout_gives_the_same_sums(rng, monkeypatch, layout):
    rows, sources = rng.standard_normal((13, 600)), rng.standard_normal((128, 603))
    expected, kernel = upper_bounds(rows, sources), integer_products._screen.for_numba().py_func
    monkeypatch.setattr(integer_products, "instruction", lambda: layout)
    monkeypatch.setattr(integer_products, "multiply_add", plain_multiply_add)
    monkeypatch.setattr(integer_products, "_screen", numba.njit(kernel))

    found = upper_bounds(rows, sources, layout)

    # Only the bound differs, as it follows the coarsest source of a block.
    assert np.ptp((found - expected) / np.linalg.norm(sources, axis=1).mean() / 600**0.5) < 3e-3
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.9995


@pytest.mark.slow
@each_layout
def test_every_instruction_compiles_for_its_processor(rng, tmp_path, layout):
    upper_bounds(rng.standard_normal((1, 5)), rng.standard_normal((1, 8)))
    signature = pickle.dumps(integer_products._screen.for_numba().signatures[0])
    script = """if True:
        import pickle, sys
        from dask_cgp.numerics import integer_products
        kernel, signature = integer_products._screen.for_numba(), pickle.load(sys.stdin.buffer)
        kernel.compile(signature)
        print(kernel.inspect_asm(signature))
    """
    features = f"+avx2,+{layout.feature}" + ",+avx512bw" * (layout.register_bytes == 64)
    target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": features}
    variables = os.environ | target | {"NUMBA_CACHE_DIR": str(tmp_path)}
    code = subprocess.check_output([sys.executable, "-c", script], input=signature, env=variables)
    name = b"vpdpbusd" if layout.steps == 4 else b"vpmaddubsw"
    register = b"zmm" if layout.register_bytes == 64 else b"ymm"
    lines = [line for line in code.splitlines() if name in line and register in line]
    assert len(lines) >= integer_products.ROWS * integer_products.REGISTERS


def test_series_that_were_packed_for_another_processor_are_refused(rng):
    other = next(own for own in INSTRUCTIONS if own != instruction())
    with pytest.raises(RuntimeError, match="another processor"):
        upper_bounds(rng.standard_normal((4, 47)), rng.standard_normal((40, 50)), other)
