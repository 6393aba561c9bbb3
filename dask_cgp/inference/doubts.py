"""What a calibrated test cannot rule out. Doubts stand beside an edge, and never alter the model.

The q-value says that the source's past helps to predict the target. It does not say that another
series would not do as well, that no hidden cause drives both, or that the link lasts.
"""

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.estimators.interface import Constraints, Estimate
from dask_cgp.inference.common_causes import common_causes
from dask_cgp.inference.edge_tests import Evidence
from dask_cgp.inference.stand_ins import Swap, look_alikes
from dask_cgp.inference.stepwise import partialled
from dask_cgp.model import Doubt
from dask_cgp.numerics.arrays import TINY, Ints
from dask_cgp.numerics.moments.time_blocks import WideDesign
from dask_cgp.numerics.significance import LEVEL, SURE_Z
from dask_cgp.numerics.solvers.penalties import Penalty
from dask_cgp.numerics.solvers.working_set import Design
from dask_cgp.numerics.term_columns import Columns

# An edge rests on a few steps if so many carry most of its weight, and the others leave it unsure.
# The tests themselves reject one that rests on two.
FEW_STEPS = 3
NO_STAND_INS = np.empty((3, 0), int)  # as rows of the target, the source and the stand-in


def with_doubts(estimate: Estimate, evidence: Evidence, constraints: Constraints) -> Estimate:
    """Examine the estimate's edges that pass at the usual false discovery rate."""
    tests, problem = evidence.tests, evidence.search.problem
    held = tests.places(estimate.free_coefs(problem))
    listed = evidence.best_of_pairs(held[evidence.q_values(held) <= LEVEL], np.abs(evidence.z))
    listed, doubts, stand_ins = np.sort(listed), np.zeros(len(listed), int), NO_STAND_INS
    if len(listed):
        doubts, stand_ins = _examined(evidence, listed, constraints)
    doubted = listed[doubts > 0]
    return estimate.noting(
        {},
        doubted_target=("doubted", tests.targets[doubted]),
        doubted_source=("doubted", evidence.sources[doubted]),
        doubted_for=("doubted", doubts[doubts > 0]),
        **{
            f"stand_in_{name}": ("stand_in", nodes)
            for name, nodes in zip(("target", "source", "node"), stand_ins, strict=True)
        },
    )


def _examined(evidence: Evidence, listed: Ints, constraints: Constraints) -> tuple[Ints, Ints]:
    """Return each edge's doubts, and rows of the target, source and node of each stand-in."""
    tests, problem, scores = evidence.tests, evidence.search.problem, np.zeros(len(evidence.z))
    scores[listed] = (tests.weights / tests.errors)[listed]
    given = (
        tests.matrix(scores),
        tests.matrix(tests.sure),
        evidence.search.tested.penalty(problem, constraints),
        (look_alikes(evidence, np.unique(evidence.sources[listed])),),  # So it is not cut by row.
        tests.layout,
        problem.row_steps,
    )
    blocks = evidence.rows.map("Weighing doubts", _examine_rows, *given, beside=evidence.series)
    doubts, stand_ins = map(np.hstack, zip(*blocks, strict=True))
    causes = common_causes(evidence, listed)
    doubts |= Doubt.COMMON_CAUSE * causes.both_ways | Doubt.BORROWED * causes.borrowed
    return doubts | Doubt.LIKE_MOST * causes.like_most, stand_ins


def _examine_rows(
    design: Design,
    targets: Ints,
    series: WideDesign,
    listed: csr_array,
    sure: csr_array,
    penalty: Penalty,
    alike: tuple[csr_array],
    layout: Columns,
    steps: Ints,
) -> tuple[Ints, Ints]:
    doubts, stand_ins = np.zeros(listed.nnz, int), [NO_STAND_INS]
    for row in np.flatnonzero(np.diff(listed.indptr)).tolist():
        target, own = int(targets[row]), slice(*listed.indptr[row : row + 2])
        held = sure.indices[slice(*sure.indptr[row : row + 2])]
        doubts[own] = _passing(series, target, held, listed.indices[own], steps[target])
        for place in range(own.start, own.stop):
            column, t = listed.indices[place], listed.data[place]
            if alike[0].indptr[(source := layout.split(column)[1]) + 1] == alike[0].indptr[source]:
                continue
            swap = Swap(design, layout, target, steps[target], held, column, t)
            nodes, columns = swap.rivals(alike[0])
            is_open = penalty.allows(row, columns[:, 0]) | (nodes == source)
            nodes = nodes[is_open][swap.credible(columns[is_open])]
            if len(nodes := nodes[nodes != source]):
                doubts[place] |= Doubt.STAND_INS
                stand_ins.append(np.array(np.broadcast_arrays(target, source, nodes)))
    return doubts, np.hstack(stand_ins)


def _passing(series: WideDesign, target: int, held: Ints, listed: Ints, steps: int) -> Ints:
    """Return the doubts of a row's edges that rest on one half of its steps, or on a few."""
    counted = series.counted(np.array([target]))[0]
    count = int(counted.sum())
    if count <= 2 * len(held) + FEW_STEPS:  # A half would be fitted exactly.
        return np.zeros(len(listed), int)
    sources, residual, weights = partialled(series, target, held, listed)
    products = sources * (residual + weights[:, None] * sources) * np.sign(weights)[:, None]
    halves = [0, np.flatnonzero(counted)[count // 2]]
    powers = np.add.reduceat(sources**2, halves, axis=1).clip(TINY)
    sizes = np.add.reduceat(products, halves, axis=1) / powers
    errors = np.sqrt(np.add.reduceat((sources * residual) ** 2, halves, axis=1)) / powers
    differs = np.ptp(sizes, axis=1) > SURE_Z * np.hypot(*errors.T)
    is_unsure = (sizes < SURE_Z * errors).any(axis=1)
    others = np.partition(products, -FEW_STEPS, axis=1)[:, :-FEW_STEPS]
    least = np.minimum(products.sum(axis=1) / 2, SURE_Z * np.linalg.norm(others, axis=1))
    # A sample of a long record cannot tell how many steps there are to rest on.
    on_few = (others.sum(axis=1) < least) & (count >= steps)
    return Doubt.ONE_PERIOD * (differs & is_unsure) | Doubt.FEW_STEPS * on_few
