"""Fit a job's window, reading only what the last run has not."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp._version import __version__
from dask_cgp.engine.segments import Carrier
from dask_cgp.engine.workers import Workers
from dask_cgp.estimators import selection
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.model import dynamics_of
from dask_cgp.numerics.sparse import rescaled
from dask_cgp.options import FitOptions
from dask_cgp.prepare.chunking import Reading, lazily
from dask_cgp.prepare.dimensions import find_roles
from dask_cgp.prepare.job import Job
from dask_cgp.prepare.nodes import node_coords
from dask_cgp.prepare.panel import Panel
from dask_cgp.scheduled.job_file import Window
from dask_cgp.scheduled.state import Snapshot, State, nodes_mark, times_mark
from dask_cgp.scheduled.windows import window_steps

SEGMENTS_PER_WINDOW = 8
# Only where the optimum is unique can the start not change it.
WARM_STARTED = ("lasso_var", "svar", "simplified")


@dataclass(frozen=True)
class Previous:
    model: xr.Dataset
    state: State


@dataclass(frozen=True)
class Outcome:
    model: xr.Dataset
    state: State | None
    refit_reason: str | None  # None after an update
    steps_read: int | None
    data_end: float


def fit_window(
    array: xr.DataArray,
    options: FitOptions,
    window: Window,
    mark: str,
    previous: Previous | str,
    keep_sums: bool,
) -> Outcome:
    """`mark` stands for the options. `previous` may be the reason that there is none."""
    roles = find_roles(array, options.time, options.trial)
    time, (first, stop) = roles.time, window_steps(array, roles.time, window)
    if reason := _unfit_for_updates(array, time, options, keep_sums):
        panel = Panel.of([array.isel({time: slice(first, stop)})], options)
        return Outcome(Job(panel, options).fit(options), None, reason, None, _end(panel))

    nodes = nodes_mark(node_coords(array, roles.nodes))
    now = Snapshot(mark, nodes, first, stop, *array.encoding["stored_chunks"].history(time))
    if isinstance(previous, Previous):
        previous = (
            previous.state.obstacle(now, array, time, options.holds_out, options.degree > 0)
            or previous
        )
    last = previous if isinstance(previous, Previous) else None
    anchor = last.state.anchor if last else first
    panel = _panel(array, time, options, now, anchor, last)
    settled = panel.series.positions[now.settled - first - 1] if now.settled > first else -1
    longest = math.ceil(window.last / SEGMENTS_PER_WINDOW) if window.last else 2**62
    carrier = Carrier(last.state.segments if last else (), int(settled), longest)
    if last:
        model = _update(panel, options, carrier, last)
    else:
        model = Job(panel, options, carrier).fit(options)

    tuned_until, span = last.state.tuned_until if last else stop, model.attrs["trend_span"]
    state = State(
        __version__, now, times_mark(array, time, stop), anchor, span, tuned_until, carrier.segments
    )
    reason = previous if isinstance(previous, str) else _why_reread(model, carrier, previous)
    return Outcome(model, state, reason, carrier.steps_read, _end(panel))


def _unfit_for_updates(
    array: xr.DataArray, time: Hashable, options: FitOptions, wanted: bool
) -> str | None:
    chunks, index = array.encoding.get("stored_chunks"), array.get_index(time)
    roles = find_roles(array, options.time, options.trial)
    reasons = {
        "incremental updates are switched off": not wanted,
        "only one variable of a zarr store can be updated": chunks is None or not chunks.listable,
        "only one run, in time order, can be updated": (roles.trial or roles.run_labels) is not None
        or not (index.is_monotonic_increasing and index.is_unique),
        "Huber's loss needs all the series": options.loss == "huber",
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _why_reread(model: xr.Dataset, carrier: Carrier, last: Previous) -> str | None:
    if model.attrs["route"] == "wide":
        return "the wide route keeps no moments"
    if carrier.passes_in_full and last.state.segments:
        return "long holes or a steep trend changed how the past is treated"
    return None


def _panel(
    array: xr.DataArray,
    time: Hashable,
    options: FitOptions,
    now: Snapshot,
    anchor: int,
    last: Previous | None,
) -> Panel:
    """Open the window on a clock that starts at `anchor`, in chunks that end where reading will."""
    reading, size = Reading.of(array, time, Workers.at_hand()), now.chunk_steps
    bounds = {*range(0, now.stop, reading.read[time]), anchor, now.first, now.stop}
    if last:
        # A segment's place in the store is known but for the steps that differencing drops.
        reach = 2 * (last.model.attrs["lags"] + options.max_gap + 2) + size
        ends = {end for s in last.state.segments for end in (s.sums.start, s.sums.stop)}
        for edge in {
            last.state.snapshot.settled,
            *(last.state.snapshot.first + end for end in ends),
        }:
            bounds.update(range((edge - reach) // size * size, edge + reach, size))
    lengths = np.diff(sorted(bound for bound in bounds if anchor <= bound <= now.stop))
    read: dict[Hashable, Any] = {**reading.read, time: tuple(lengths.tolist())}
    lazy = lazily(array.isel({time: slice(anchor, now.stop)}), replace(reading, read=read))
    panel = Panel.of([lazy], options)
    return replace(
        panel, series=replace(panel.series.from_step(now.first - anchor), joins_chunks=False)
    )


def _update(panel: Panel, options: FitOptions, carrier: Carrier, last: Previous) -> xr.Dataset:
    attrs, held = last.model.attrs, replace(options, lags=last.model.attrs["lags"])
    carried = held.holds_out
    job = Job(panel, replace(held, lambda1=0.0) if carried else held, carrier, last.state.span)
    start = (
        _as_start(last.model, job)
        if options.method in WARM_STARTED and options.density is None
        else None
    )
    if not carried:
        return job.label(selection.estimate(job.problem, held, job.prior, start), options)
    lambda1 = attrs["lambda1"] * math.sqrt(attrs["steps"] / job.problem.steps)
    shape = attrs.get("concavity", 0.0)
    return job.label(
        selection.carried_on(job.problem, held, job.prior, lambda1, shape, start), options
    )


def _as_start(model: xr.Dataset, job: Job) -> Estimate | None:
    used, scale = job.nodes.used, job.nodes.scale[job.nodes.used]
    if np.isnan(noise := model["noise_variance"].values[used] / scale**2).any():
        return None
    allowed = np.isfinite(job.prior.source_weights)
    first, *later = (
        csr_array(rescaled(m[used][:, used], scale).multiply(allowed))
        for m in dynamics_of(model).matrices
    )
    for matrix in (first, *later):
        matrix.eliminate_zeros()
    return Estimate(first, noise, noise, noise, later_filters=tuple(later))


def _end(panel: Panel) -> float:
    return float(panel.time_axes[0].instants.max())
