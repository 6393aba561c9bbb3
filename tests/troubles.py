"""What the tests on troubled processes share."""

import dask_cgp as cgp
from dask_cgp.io.sources import open_arrays
from dask_cgp.options import FitOptions
from dask_cgp.prepare.panel import Panel
from dask_cgp.prepare.passes import Passes
from dask_cgp.treatments.pipeline import rival_pipelines
from tests.reference import pairs

SMALL = {"nodes": 40, "steps": 1500}


def summary_of(model):
    return dict(cgp.summary(model).lines)


def paired(rng, nodes, steps, weight=0.3):
    """Return series in which each even node drives the next, and those edges."""
    values = rng.standard_normal((steps + 100, nodes))
    for step in range(1, len(values)):
        values[step] += 0.4 * values[step - 1]
        values[step, 1::2] += weight * values[step - 1, :-1:2]
    return values[100:], {(source, source + 1) for source in range(0, nodes - 1, 2)}


def with_wild_readings(rng, values, share=0.002):
    return values + rng.choice([-30, 30], values.shape) * (rng.random(values.shape) < share)


def discoveries(model):
    return pairs(cgp.edges(model, fdr=0.05))


def decision(model, choice):
    return cgp.choices(model).set_index("choice").loc[choice]


def passes_over(data, **given):
    """Return what a single choice is made from."""
    options = FitOptions(**given)
    return Passes(Panel.of(open_arrays(data, options), options), options)


def sought(kind, data, **given):
    """Return the decision on one treatment, after those that come before it."""
    return rival_pipelines(passes_over(data, **given).record)[0][1][kind.name]
