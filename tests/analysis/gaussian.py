"""Small processes, and what a dense joint normal says of their unknown values."""

import numpy as np

import dask_cgp as cgp


def filters_of(model):
    return [own.toarray() for own in cgp.filters(model)]


def response_matrix(filters, steps, cut=None):
    """Return how each (step, node) value depends on each shock. `cut` values have no drivers."""
    nodes = len(filters[0])
    effects = sum(np.kron(np.eye(steps, k=-lag), own) for lag, own in enumerate(filters, 1))
    if cut is not None:
        effects[cut.ravel()] = 0.0
    return np.linalg.inv(np.eye(steps * nodes) - effects)


def conditioned(covariance, values, means=0.0):
    """Return the means and standard deviations of a table's values, given those not NaN."""
    seen, means = ~np.isnan(values.ravel()), np.broadcast_to(means, values.shape).ravel()
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    variances = covariance.diagonal() - np.einsum("us,us->u", gain, covariance[:, seen])
    found = means + gain @ (values.ravel() - means)[seen], np.sqrt(variances.clip(0))
    return np.reshape(found, (2, *values.shape))


def chain(rng, steps=3000, shared=0.0):
    """Return series in which 0 drives 1, and 1 drives 2. Nodes 0 and 3 may share their shocks."""
    values = rng.standard_normal((steps, 4))
    values[:, 3] += shared * values[:, 0]
    for step in range(1, steps):
        values[step, :3] += [0.5, 0.8, 0.8] * values[step - 1, [0, 0, 1]]
    return values
