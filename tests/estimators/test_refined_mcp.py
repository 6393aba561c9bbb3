"""The default method's rows, against the definition of the minimax concave penalty and skglm.

With each signal in H scaled to a root mean square of 1, a row is a textbook MCP regression with
`gamma = 1 / concavity` and an unpenalised self-loop.
"""

import os
import subprocess
import sys
from dataclasses import asdict, dataclass, replace

import numpy as np
import pytest
from scipy.stats import gmean

import dask_cgp as cgp

NODES, STEPS, LAMBDA1 = 10, 1500, 0.08
# As a share of a row's penalty. With two lags H moves with A and c, and the fit keeps the spreads
# of its first round, whereas these tests can see only the last.
SLACK = {1: 1e-5, 2: 0.03}


def fit(values, lags, concavity):
    return cgp.fit(values, lags=lags, lambda1=LAMBDA1, concavity=concavity, tol=1e-8)


def series(lags):
    """Return a process in unequal units, whose edges are weak to strong and all run one way."""
    rng = np.random.default_rng(1)
    shape = NODES, NODES
    weights = rng.choice([-1, 1], shape) * rng.uniform(0.05, 0.4, shape)
    graph = np.tril(weights * (rng.random(shape) < 0.5), -1)
    graph += np.diag(rng.uniform(-0.3, 0.3, NODES))
    second = (lags - 1) * (-0.3 * np.eye(NODES) + 0.3 * graph - 0.2 * graph @ graph)
    values = rng.standard_normal((STEPS, NODES)) * rng.uniform(0.7, 1.5, NODES)
    for k in range(2, STEPS):
        values[k] += graph @ values[k - 1] + second @ values[k - 2]
    return values * np.linspace(0.5, 3, NODES) + np.arange(NODES)


@dataclass(frozen=True)
class Rows:
    """The regressions of `x - U` on H, with H scaled to unit spread."""

    signal: np.ndarray  # (step, source)
    response: np.ndarray  # (step, target)
    coefs: np.ndarray  # (target, source)
    alphas: np.ndarray  # (target,)

    @classmethod
    def fitted(cls, lags, concavity):
        values = series(lags)
        model = fit(values, lags, concavity)
        scale = model["scale"].values
        x = (values - values.mean(axis=0)) / scale
        adjacency = cgp.adjacency(model).toarray() * scale / scale[:, None]
        signal, response = x[lags - 1 : -1], x[lags:]
        if lags == 2:
            c, older = model["c"].values[1], x[:-2]
            signal = signal + c[1] * older + c[2] * older @ adjacency.T
            response = response - c[0] * older
        spreads = np.sqrt((signal**2).mean(axis=0))
        alphas = model["penalty"].values / gmean(spreads)
        return cls(signal / spreads, response, adjacency * spreads, alphas)

    def slopes(self, concavity):
        """Return the derivative of each entry's penalty with respect to its size."""
        slopes = np.maximum(self.alphas[:, None] - concavity * abs(self.coefs), 0)
        return slopes * (1 - np.eye(NODES))

    def violation(self, concavity):
        """Return how far the worst entry is from stationary, as a share of its row's penalty."""
        pulls = (self.response - self.signal @ self.coefs.T).T @ self.signal / len(self.signal)
        slopes = self.slopes(concavity)
        excess = np.where(
            self.coefs == 0, abs(pulls) - slopes, abs(pulls - slopes * np.sign(self.coefs))
        )
        return (excess / self.alphas[:, None]).max()


@pytest.mark.parametrize("concavity", [0.25, 0.5])
@pytest.mark.parametrize("lags", [1, 2])
def test_every_row_is_stationary(lags, concavity):
    rows = Rows.fitted(lags, concavity)
    assert rows.violation(concavity) < SLACK[lags]

    # Each part of the penalty is in play: entries at zero, still shrunk, and set free.
    edges = (rows.coefs != 0) & ~np.eye(NODES, dtype=bool)
    shrunk = rows.slopes(concavity)[edges] > 0
    assert min((rows.coefs == 0).sum(), shrunk.sum(), (~shrunk).sum()) >= 3


@pytest.mark.parametrize("lags", [1, 2])
def test_the_conditions_reject_other_answers(lags):
    rows, lasso = Rows.fitted(lags, 0.5), Rows.fitted(lags, 0.0)
    assert lasso.violation(0.0) < SLACK[lags]
    assert lasso.violation(0.5) > 0.5
    assert replace(rows, coefs=rows.coefs.T).violation(0.5) > 0.5
    assert rows.violation(0.4) > 0.1
    assert replace(rows, alphas=1.2 * rows.alphas).violation(0.5) > 0.1


@pytest.mark.slow
def test_skglm_finds_the_same_rows(tmp_path):
    concavity = 0.25
    rows = Rows.fitted(1, concavity)
    # The loss bends more than the penalty does, so each row has only one minimum.
    assert np.linalg.eigvalsh(rows.signal.T @ rows.signal / len(rows.signal))[0] > concavity

    script = f"""if True:
        import numpy as np
        from skglm.datafits import Quadratic
        from skglm.penalties import WeightedMCPenalty, separable
        from skglm.solvers import AndersonCD

        separable.bool_ = bool  # Numba's own type means nothing to uncompiled NumPy.
        rows, found = np.load("rows.npz"), []
        solver = AndersonCD(tol=1e-10, fit_intercept=False)
        for node, response in enumerate(rows["response"].T):
            penalised = np.arange({NODES}) != node
            penalty = WeightedMCPenalty(rows["alphas"][node], 1 / {concavity}, penalised)
            found.append(solver.solve(rows["signal"], response, Quadratic(), penalty)[0])
        np.save("found.npy", found)
    """
    np.savez(tmp_path / "rows.npz", **asdict(rows))
    # Compiling skglm takes far longer than running it as plain Python.
    uncompiled = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=uncompiled, check=True)
    expected = np.load(tmp_path / "found.npy")
    np.testing.assert_allclose(rows.coefs, expected, atol=1e-6)
    np.testing.assert_array_equal(rows.coefs != 0, expected != 0)
