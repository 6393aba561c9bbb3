"""Put series that each have their own unit on one footing, so that they can be averaged."""

from dataclasses import replace

import numpy as np

from dask_cgp.errors import ChoiceWarning, InputError, listing, warn
from dask_cgp.numerics.arrays import ROUNDING, Flags, Floats, Ints
from dask_cgp.numerics.signals import mean_of_known
from dask_cgp.numerics.transforms import Transform
from dask_cgp.options import FitOptions
from dask_cgp.prepare.panel import Panel
from dask_cgp.prepare.passes import Passes
from dask_cgp.treatments.pipeline import rival_pipelines
from dask_cgp.treatments.whole_record import NodeRecords


def standard_units(panel: Panel, options: FitOptions) -> tuple[Ints, Floats, Floats]:
    """Return each series' transform, and its mean and standard deviation after that.

    Where the transform is left to the fit, a random walk is differenced.
    """
    passes = Passes(replace(panel, inputs=None), options)
    record, codes = passes.record, np.broadcast_to(passes.untreated.asked.codes, panel.series.nodes)
    if options.algorithm == "refined":
        walks = rival_pipelines(record)[0][0].transform.differenced
        codes = codes if walks is None else codes + (walks & (Transform(codes).orders == 0))
    means, spreads, lack_logs = record.by_node("Sizing the series", _sizes, codes=codes)
    if lack_logs.any():
        raise InputError(
            f"{listing(panel.names(lack_logs))} have values with no finite logarithm. Give those "
            "another transform."
        )
    if differenced := panel.names(codes != passes.untreated.asked.codes):
        warn(
            f"{len(differenced):,} series ({listing(differenced)}) look like random walks, so "
            "it is their changes that are averaged. transform=None averages the values.",
            ChoiceWarning,
        )
    return np.array(codes), means, spreads


def _sizes(records: NodeRecords, codes: Ints) -> tuple[Floats, Floats, Flags]:
    levels, transform = records.levels, Transform(codes[records.nodes])
    signal = transform.signal(levels, records.steps.before(levels))
    means = mean_of_known(signal)
    spreads = np.sqrt(mean_of_known((signal - means) ** 2))
    lack_logs = np.isinf(records.pipeline.asked.levels(records.raw)).sum(axis=0) > 0
    return means, spreads * (spreads > ROUNDING * np.abs(means)), lack_logs
