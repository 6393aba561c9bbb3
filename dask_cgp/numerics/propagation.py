"""A process run forward: from its last values, from a shock, or from many shocks at once."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.graph_filters import Dynamics

# Up to this many nodes each gets a shock of its own; beyond, random signs stand in for them.
EXACT_NODES, PROBES, PROBES_AT_ONCE = 2048, 256, 32


def continued(
    dynamics: Dynamics,
    past: Iterable[Floats],
    steps: int,
    pushes: Floats | Sequence[Floats] | None = None,
) -> Iterator[Floats]:
    """Yield the next steps after (lag, node, ...) values, the latest first. Each gets its push."""
    latest = list(past)
    for step in range(steps):
        latest = [dynamics.step(latest), *latest[:-1]]
        if pushes is not None:
            latest[0] += pushes[step]
        yield latest[0]


def responses(dynamics: Dynamics, shocks: Floats, steps: int) -> Iterator[Floats]:
    """Yield the (node, shock) shocks themselves, and then their effects for `steps` steps."""
    yield shocks
    yield from continued(dynamics, [shocks, *[np.zeros(shocks.shape)] * (dynamics.lags - 1)], steps)


def error_variances(
    dynamics: Dynamics,
    noise: Floats,
    pattern: Floats | None,
    steps: int,
    summed: Ints,
    fitted_steps: Floats | float = np.inf,
) -> Floats:
    """Return the (step, node) variances of forecast errors, each node's `summed` 0 to 2 times.

    `pattern` holds (node, sample) residuals whose correlations the shocks share; else they are
    independent. A mean or a drift that was fitted on so many steps is off by their mean shock,
    which comes back at every step.
    """
    nodes, (total, lasting) = len(noise), np.zeros((2, steps, len(noise)))
    if pattern is None and nodes > EXACT_NODES:
        pattern = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (nodes, PROBES))
    sizes = (
        np.ones(nodes) if pattern is None else np.einsum("ns,ns->n", pattern, pattern, dtype=float)
    )
    factors = np.sqrt(noise / np.where(sizes > 0, sizes, 1.0))[:, None]
    for start in range(0, nodes if pattern is None else pattern.shape[1], PROBES_AT_ONCE):
        own = slice(start, start + PROBES_AT_ONCE)
        shocks = np.eye(nodes, PROBES_AT_ONCE, -start) if pattern is None else pattern[:, own]
        once, effect, so_far = np.zeros((3, *shocks.shape))
        for step, response in enumerate(responses(dynamics, factors * shocks, steps - 1)):
            once = once * np.reshape(summed > 0, (-1, 1)) + response
            effect = effect * np.reshape(summed > 1, (-1, 1)) + once
            total[step] += np.einsum("ns,ns->n", effect, effect)
            so_far += effect
            lasting[step] += np.einsum("ns,ns->n", so_far, so_far)
    return total.cumsum(axis=0) + lasting / fitted_steps


def are_correlated(residuals: Floats) -> bool:
    """Say whether (node, sample) residuals move together clearly more than by chance."""
    unit = residuals[residuals.any(axis=1)]
    unit = unit / np.linalg.norm(unit, axis=1, keepdims=True)
    nodes, samples = unit.shape
    squares = np.linalg.norm(unit.T @ unit) ** 2 - nodes
    return bool(squares > (1.2 * nodes * (nodes - 1) + 10 * nodes) / samples)
