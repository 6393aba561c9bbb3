"""Each convex step of the paper's algorithms against cvxpy, and what the algorithms promise."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import dask_cgp as cgp
from dask_cgp.numerics.moments.covariances import Covariances
from dask_cgp.numerics.solvers.commutators import block_problem
from dask_cgp.numerics.solvers.penalties import Penalty
from jobs import datasets
from tests import reference
from tests.estimators.objectives import NODES, RAW, assert_optimal, squares
from tests.option_sets import UNPREPARED


def commutators(matrix, others):
    return sum(cp.sum_squares(matrix @ other - other @ matrix) for other in others)


def joint_objective(values, adjacency, c, lambda1, lambda2):
    loss = squares(values, np.hstack(reference.polynomial_filters(adjacency, c))).value
    return loss + lambda1 * abs(adjacency).sum() + lambda2 * abs(c[1:]).sum()


@pytest.mark.parametrize("lag", [1, 2, 3])
def test_a_block_update(values, rng, lag):
    design, targets = reference.lagged(values, 3)
    moments = targets.T @ targets, targets.T @ design, design.T @ design
    filters = list(0.2 * rng.standard_normal((3, NODES, NODES)))
    block = block_problem(Covariances(*(m / len(design) for m in moments)), filters, lag, 0.7)
    if lag == 1:
        penalty = Penalty(np.full((1, NODES), 0.05), np.ones(NODES))
        found = block.solve_sparse(sparse.csr_array(filters[0]), penalty, 1e-7, 1000)[
            0
        ].coefs.toarray()
    else:
        found = block.improve_dense(filters[lag - 1], steps=100)

    free = cp.Variable((NODES, NODES))
    loss = squares(values, cp.hstack([*filters[: lag - 1], free, *filters[lag:]]))
    others = filters[: lag - 1] + filters[lag:]
    objective = loss + 0.7 * commutators(free, others) + 0.05 * (lag == 1) * cp.sum(cp.abs(free))
    assert_optimal(objective, free, found)


def test_base_without_commutators_penalises_the_first_lag_alone(values):
    model = cgp.fit(values, method="base", lambda1=0.05, lambda3=0, **RAW)
    coefs = cp.Variable((NODES, 3 * NODES))
    objective = squares(values, coefs) + 0.05 * cp.sum(cp.abs(coefs[:, :NODES]))
    best = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    assert model["objective"][-1] == pytest.approx(best, rel=1e-7)
    np.testing.assert_allclose(cgp.adjacency(model).toarray(), coefs.value[:, :NODES], atol=1e-5)


def test_raising_lambda3_shrinks_the_commutators(values):
    norms = []
    for lambda3 in (0.01, 0.3, 10):
        model = cgp.fit(values, lags=3, method="base", lambda1=0.05, lambda3=lambda3)
        assert (model["objective"].diff("iteration") <= 0).all()
        norms.append(model.attrs["commutator_norm"])
    assert norms[0] > 1.5 * norms[1] > 5 * norms[2]


def test_extended_goes_from_base_to_a_stationary_point(values):
    options = {"lambda1": 0.05, "lambda2": 0.02, "lambda3": 0.1, **RAW}
    base, model = (cgp.fit(values, method=method, **options) for method in ("base", "extended"))

    def objective(model, move=0.0):
        adjacency = cgp.adjacency(model).toarray() + move
        return joint_objective(values, adjacency, model["c"].values, 0.05, 0.02)

    assert model["objective"][0] == pytest.approx(objective(base))
    assert model["objective"][-1] == pytest.approx(objective(model))
    assert (model["objective"].diff("iteration") <= 0).all()
    for move in 1e-4 * np.eye(NODES**2).reshape(-1, NODES, NODES):
        assert min(objective(model, move), objective(model, -move)) > objective(model)


def test_a_from_the_commutators(values):
    first, *later = np.split(reference.lasso(*reference.lagged(values, 3), 0.03), 3, axis=1)
    model = cgp.fit(
        values, method="simplified", a_from="commutator", lambda1=0.03, lambda3=4, **RAW
    )
    free, variance = cp.Variable((NODES, NODES)), np.exp(np.log((values[3:] ** 2).mean(0)).mean())
    objective = variance * cp.sum_squares(first - free) + 0.03 * cp.sum(cp.abs(free))
    assert_optimal(objective + 4 * commutators(free, later), free, cgp.adjacency(model).toarray())


@pytest.mark.parametrize(
    "options", [{"method": "base"}, {"method": "simplified", "a_from": "commutator"}]
)
def test_dense_methods_state_their_limit(options):
    with pytest.raises(cgp.InputError, match=r"room for [\d,]+ nodes, not 200,000.*refined"):
        cgp.fit(da.zeros((100, 200_000)), lags=2, **options)


def test_automatic_lambda2_tames_c_on_a_short_record():
    data, truth = cgp.simulate("kr", nodes=300, steps=500)
    free, tamed = (
        abs(
            cgp.fit(data, lags=3, method="simplified", lambda1=0.12, lambda2=lambda2)["c"]
            - truth["c"]
        )
        for lambda2 in (0, "auto")
    )
    assert tamed.max() < free.max() / 2


@pytest.mark.parametrize("lambda2", [0.0, 0.05])
def test_simplified_takes_the_first_lag_then_fits_c(lambda2):
    values = cgp.simulate("kr", nodes=15, steps=400)[0].values
    model = cgp.fit(
        values, lags=3, method="simplified", lambda1=0.05, lambda2=lambda2, **UNPREPARED
    )
    design, targets = reference.lagged(values, 3)
    adjacency = reference.lasso(design, targets, 0.05)[:, :15]
    np.testing.assert_allclose(cgp.adjacency(model).toarray(), adjacency, atol=1e-6)

    past, terms = np.split(design, 3, axis=1), [(i, j) for i in (1, 2) for j in range(i + 2)]
    columns = [(past[i] @ np.linalg.matrix_power(adjacency, j).T).ravel() for i, j in terms]
    free = cp.Variable(7)
    residual = (targets - past[0] @ adjacency.T).ravel() - np.transpose(columns) @ free
    loss = cp.sum_squares(residual) / (2 * len(design))
    cp.Problem(cp.Minimize(loss + lambda2 * cp.norm1(free))).solve(solver="CLARABEL")
    c = model["c"].values
    np.testing.assert_allclose([c[term] for term in terms], free.value, atol=1e-5)
    assert c[0].tolist() == [0, 1, 0, 0]
    assert c[1, 3] == 0
    assert model["noise_variance"].sum() == pytest.approx(2 * loss.value)


@pytest.mark.slow
@pytest.mark.realdata
def test_weather_flows_east(cli, cluster, tmp_path):
    stations = datasets.stations()
    stations.to_pandas().to_csv(tmp_path / "t.csv")
    cli("convert", tmp_path / "t.csv", tmp_path / "t.zarr")
    flags = ["--method", "simplified", "--lags", 2, "--detrend", 4, "--no-standardize"]
    flags += ["--lambda1", 1.4, "--scheduler", cluster.address]
    cli("fit", tmp_path / "t.zarr", tmp_path / "r", *flags)

    model = cgp.load(tmp_path / "r")
    assert (model["status"] == "used").sum() == 160
    edges, longitude = cgp.edges(model), stations["lon"].to_series()
    source, target = (edges[end].map(longitude) for end in ("source", "target"))
    print(f"{(source < target)[target > -95].mean():.1%} of {(target > -95).sum()} run eastward")
    assert (source < target)[target > -95].mean() >= 0.8
