"""What the tests on troubled processes share."""

import dask_cgp as cgp

SMALL = {"nodes": 40, "steps": 1500}


def summary_of(model):
    return dict(cgp.summary(model).lines)
