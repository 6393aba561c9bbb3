"""Choose a field's regions, or take those that are given, and put their means in its place.

Regions are found as climate scientists find them: the leading modes of the anomalies, weighted by
area, are rotated by varimax, and each cell goes to its largest loading.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.choosing.standard_units import standard_units
from dask_cgp.domains import is_auto
from dask_cgp.engine.problem import Timeline
from dask_cgp.engine.reduction import reduce_series
from dask_cgp.engine.routes import Cost, choose_route, room_to_hold
from dask_cgp.engine.series import Recipe, Series
from dask_cgp.engine.workers import Workers
from dask_cgp.errors import ChoiceWarning, InputError, counted, listing, warn
from dask_cgp.io.named_regions import as_named_regions, labels_by_field, members_of
from dask_cgp.numerics.arrays import ROUNDING, Flags, Floats, Ints
from dask_cgp.numerics.modes import regions_of, varimax
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.signals import mean_of_known
from dask_cgp.numerics.significance import STEPS_PER_WEIGHT
from dask_cgp.numerics.transforms import Transform
from dask_cgp.options import FitOptions
from dask_cgp.prepare.cell_weights import PARTLY_SEEN, PARTLY_SEEN_GROUP
from dask_cgp.prepare.components import leading_modes
from dask_cgp.prepare.geometry import cell_areas
from dask_cgp.prepare.missing_values import check_values, report_suspected_marks
from dask_cgp.prepare.node_transforms import check_named_nodes
from dask_cgp.prepare.panel import Panel
from dask_cgp.prepare.passes import Passes
from dask_cgp.prepare.region_maps import (
    RegionMap,
    are_cells,
    counted_members,
    has_mixed_grids,
)
from dask_cgp.treatments.counters import Counters
from dask_cgp.treatments.differences import Differences
from dask_cgp.treatments.pipeline import Pipeline, rival_pipelines
from dask_cgp.treatments.whole_record import NodeRecords

# "auto" keeps the modes that hold this share of the variance, the top of the usual range (Jolliffe
# 2002, Principal Component Analysis, section 6.1.1); and at most so many, which one map can name.
HELD_VARIANCE, MOST_REGIONS = 0.9, 30
# Time: so many cells show which cycles and differences a fit would take off.
SAMPLED_CELLS = 256
# Memory: a task takes 64 MiB of a field at a time.
WIDE_BLOCK_VALUES = 2**23


def in_regions(panel: Panel, options: FitOptions, like: xr.Dataset | None = None) -> Panel:
    """Return the panel that is to be fitted: that of the regions' means, if there are regions."""
    if regions := RegionMap.of_model(like):
        return _held(panel.in_regions(regions, options.sentinels))
    if options.regions is None:
        return panel
    named = as_named_regions(options.regions, _cell_dimensions(panel))
    given = None if _are_found(options) else _given_members(panel, options)
    panel = _held(_in_small_blocks(panel))
    level, missing = _cell_means(panel, options)
    seen, part, evidence = panel.series.steps - missing, panel.parts[0], ""
    areas = cell_areas(part.original, part.roles.nodes, panel.coords)
    usable = _well_seen(seen, _variables(panel))
    sample = _sample(panel, options, usable)
    counters, rises = _counters(panel, sample, options)
    # Counters share their unit, and their sum is what is wanted.
    is_field = are_cells(panel.coords) or counters is not None or not _treats_series(panel, options)
    codes, unit = None, np.ones_like(level)
    if not is_field:
        codes, level, unit = standard_units(
            panel, replace(_for_cells(options), transform=options.transform)
        )
    if given is None:
        labels, evidence = _found_by_variable(panel, options, sample, counters, usable, areas)
        given = np.arange(len(labels)), labels
    members, labels = given
    is_kept = (labels.codes >= 0) & _well_seen(seen[members], labels.codes)
    is_kept &= (areas * unit)[members] > 0
    kept = np.isin(np.arange(len(seen)), members[is_kept])
    # Cells outside the boxes were meant to be left out.
    if (lost := ~kept & (seen > 0) & (not named or np.isin(np.arange(len(seen)), members))).any():
        warn(
            f"{counted_members(lost.sum(), panel.coords)} with values "
            f"({listing(panel.names(lost))}) went into no region, as "
            f"{'constant' if evidence else 'unlabelled'} or mostly missing."
        )
    if missing[kept].any():
        is_cells = are_cells(panel.coords)
        what, rule = ("cells", PARTLY_SEEN) if is_cells else ("series", PARTLY_SEEN_GROUP)
        warn(f"{counted(missing[kept].sum(), 'value')} of the {what} are missing. {rule}")
    members, labels = members[is_kept], labels[is_kept].remove_unused_categories()
    if named and (empty := [name for name in named if name not in labels.categories]):
        raise InputError(f"No values lie in {listing(empty)}. Move such a region, or leave it out.")
    if len(labels.categories) < 2:
        raise InputError("Fewer than two regions have values. Check regions, or leave it out.")
    regions = RegionMap.of(panel.coords, members, labels, areas, level, evidence)
    if not is_field:
        check_named_nodes(
            options,
            xr.Dataset(
                coords={"node": [*map(str, panel.coords["node"].values), *map(str, regions.names)]},
                attrs={"node_keys": ["node"]},
            ),
        )
        regions = replace(regions, weights=replace(regions.weights, codes=codes, unit=unit))
    if counters and regions.weights.overlaps is not None:
        raise InputError(
            "Some cells are counters, which cannot be in regions that overlap. Pass "
            "transform=None to average their values, or fit their increments."
        )
    if counters:
        regions = regions.with_counters(counters.flags, rises)
        warn(
            f"{counted(counters.flags.sum(), 'cell')} ({listing(panel.names(counters.flags))}) "
            "only rise but for resets, so their regions are running totals of their mean "
            "increments. transform=None averages the values.",
            ChoiceWarning,
        )
    if evidence and len(regions.names) != options.regions:
        hint = "Pass regions to set it yourself." if is_auto(options.regions) else ""
        warn(
            f"Found {counted(len(regions.names), 'region')}: {evidence}. {hint}".strip(),
            ChoiceWarning,
        )
    return _held(panel.in_regions(regions, options.sentinels, warns=False))


def cost_of_regions(panel: Panel, options: FitOptions, workers: Workers) -> tuple[int, Cost]:
    """Return how many regions there may be, and what it takes to get their means. None is read."""
    is_found = _are_found(options)
    count = _most(panel, options) if is_found else len(_given_members(panel, options)[1].categories)
    cost = choose_route(panel.shape(1, Timeline.whole, 0), _for_anomalies(options), workers)
    # The cells' means, any sample and the regions' means; to find regions, the anomalies too.
    reads = 2 + (options.algorithm == "refined") + is_found * cost.reads
    return count, replace(cost, reads=1 if _fits(panel.series, workers) else reads)


def _are_found(options: FitOptions) -> bool:
    return is_auto(options.regions) or isinstance(options.regions, Integral)


def _treats_series(panel: Panel, options: FitOptions) -> bool:
    """The other methods average the values as they are, unless the series' transforms are named."""
    named = options.transform if isinstance(options.transform, Mapping) else {}
    labels = set(map(str, panel.coords["node"].values))
    return options.algorithm == "refined" or not labels.isdisjoint(map(str, named))


def _cell_dimensions(panel: Panel) -> list[Hashable]:
    """Return the dimensions that the cells lay along in the data."""
    part = panel.parts[0]
    fields = part.original.encoding.get("fields", [])
    return [*part.roles.nodes, *(dim for field in fields for dim in field.dims)]


def _variables(panel: Panel) -> Ints:
    """Number the cells by their variables, where those have grids of their own."""
    if not has_mixed_grids(panel.coords):
        return np.zeros(panel.series.nodes, int)
    return pd.factorize(panel.coords["variable"].values)[0]


def _given_members(panel: Panel, options: FitOptions) -> tuple[Ints, pd.Categorical]:
    """Return a cell and its region for each membership. An index beside a field is its own."""
    array, dims = panel.parts[0].original, panel.parts[0].roles.nodes
    if named := as_named_regions(options.regions, _cell_dimensions(panel)):
        members, labels = members_of(named, array, dims)
    else:
        members = np.arange(len(labels := labels_by_field(options.regions, array, dims)))
    variables = _variables(panel)
    is_lone = (np.bincount(variables)[variables] == 1) & has_mixed_grids(panel.coords)
    if len(lone := np.setdiff1d(np.flatnonzero(is_lone), members[labels.codes >= 0])):
        names = pd.Index([*labels.categories.astype(str), *panel.names(lone)])
        if names.has_duplicates:
            raise InputError(
                f"{listing(names[names.duplicated()])} names a region and a variable. Rename one."
            )
        codes = np.append(labels.codes, len(labels.categories) + np.arange(len(lone)))
        members, labels = np.append(members, lone), pd.Categorical.from_codes(codes, names)
    return members, labels


def _found_by_variable(
    panel: Panel,
    options: FitOptions,
    sample: Passes | None,
    counters: Counters | None,
    usable: Flags,
    areas: Floats,
) -> tuple[pd.Categorical, str]:
    """Each field on a grid of its own gets its own regions. A few series stay themselves."""
    if not has_mixed_grids(panel.coords):
        return _found(
            panel, options, _for_all_cells(sample, len(usable)).with_(counters), usable, areas
        )
    variables, codes, evidence = _variables(panel), np.full(len(usable), -1), []
    for cells in (np.flatnonzero(variables == own) for own in np.unique(variables)):
        field, own = panel.of_nodes(cells), np.arange(len(cells))
        if len(cells) > (2 if is_auto(options.regions) else options.regions):
            pipeline = _for_all_cells(_sample(field, options, usable[cells]), len(cells))
            pipeline = pipeline.with_(counters and counters.of_nodes(cells))
            labels, found = _found(field, options, pipeline, usable[cells], areas[cells])
            own = labels.codes.astype(int)
            evidence.append(f"in {field.coords['variable'].values[0]}, {found}")
        codes[cells] = np.where(own >= 0, own + codes.max() + 1, -1)
    labels = pd.Categorical.from_codes(codes, pd.RangeIndex(codes.max() + 1))
    return labels, "; ".join(evidence) or "each series is its own"


def _fits(series: Series, workers: Workers) -> bool:
    return room_to_hold(series.nodes * series.steps, None, workers)


def _held(panel: Panel) -> Panel:
    series = panel.series
    if isinstance(series.values, np.ndarray) or not _fits(series, Workers.at_hand()):
        return panel
    return replace(panel, series=series.held_from(0))


def _in_small_blocks(panel: Panel) -> Panel:
    """A block leaves several sums for each cell, and needs some dozens of steps to earn them."""
    block = max(WIDE_BLOCK_VALUES // panel.series.nodes, 2)
    return replace(panel, series=replace(panel.series, block=block))


def _cell_means(panel: Panel, options: FitOptions) -> tuple[Floats, np.ndarray]:
    """Return also each cell's count of missing values. A mean would hide what is amiss in them."""
    series = panel.with_marks_missing(options.sentinels)
    recipe = Recipe(0, Basis(series.steps, 0), 0, series.runs, with_moments=False)
    statistics = reduce_series(series, recipe, np.empty(0, int))[0]
    missing = statistics.missing * (statistics.missing < series.steps)  # A mask is no gap.
    check_values(replace(statistics, missing=missing), panel, replace(options, transform=None))
    report_suspected_marks(panel, statistics.sentinels)
    return statistics.sums.fitted()[0][0], statistics.missing


def _well_seen(seen: np.ndarray, groups: np.ndarray) -> Flags:
    """Flag the cells that have at least half as many values as the best of their group."""
    return (seen > 0) & (2 * seen >= pd.Series(seen).groupby(groups).transform("max").to_numpy())


def _most(panel: Panel, options: FitOptions) -> int:
    nodes, steps = panel.series.nodes, panel.series.steps
    if is_auto(options.regions):
        return max(min(MOST_REGIONS, steps // STEPS_PER_WEIGHT, nodes), 2)
    if options.regions > min(nodes, steps):
        raise InputError(
            f"regions={options.regions} needs as many cells and steps, and there are {nodes:,} and "
            f'{steps:,}. Ask for fewer, or for "auto".'
        )
    return int(options.regions)


def _for_anomalies(options: FitOptions) -> FitOptions:
    """Return options that only clean the series. Nothing is solved, so the method hardly counts."""
    kept = {n: getattr(options, n) for n in ("detrend", "season", "standardize", "na_values")}
    transform = "auto" if isinstance(options.transform, dict) else options.transform
    return FitOptions(method="lasso_var", lambda1=0.0, route="wide", transform=transform, **kept)


def _sample(field: Panel, options: FitOptions, usable: Flags) -> Passes | None:
    """Return some cells that show how to treat all, unless the method treats nothing unasked."""
    if options.algorithm != "refined" or not len(cells := np.flatnonzero(usable)):
        return None
    sample = replace(field, inputs=None).of_nodes(cells[:: -(-len(cells) // SAMPLED_CELLS)])
    return Passes(sample, _for_cells(options))


def _for_cells(options: FitOptions) -> FitOptions:
    """Return the options that bear on the cells' treatment. Any by node are for the regions."""
    kept = "detrend", "season", "na_values", "run_levels", "run_profile", "lags", "missing"
    transform = "auto" if isinstance(options.transform, dict) else options.transform
    asked = {name: getattr(options, name) for name in kept}
    return FitOptions(transform=transform, despike=False, outages=False, **asked)


def _counters(
    field: Panel, sample: Passes | None, options: FitOptions
) -> tuple[Counters | None, Floats]:
    """Find the cells that are counters, and each cell's mean change. A mean would hide resets."""
    if sample and sample.record.decision(Counters).value:
        record = Passes(replace(field, inputs=None), _for_cells(options)).record
        if isinstance(found := record.decision(Counters).value, Counters):
            return found, record.by_node("Measuring the rises", _mean_change, counters=found)[0]
    return None, np.empty(0)


def _mean_change(records: NodeRecords, counters: Counters) -> tuple[Floats]:
    changes = records.levels - records.steps.before(records.levels)
    return (mean_of_known(counters.of_nodes(records.nodes).apply(changes, records.steps)),)


def _for_all_cells(sample: Passes | None, cells: int) -> Pipeline:
    """Treat all cells as most of a sample call for. In doubt, take differences, which are local."""
    if sample is None:
        return Pipeline()
    rivals = [pipeline for pipeline, _ in rival_pipelines(sample.record)]
    chosen = max(rivals, key=lambda own: np.mean(own.transform.orders))
    shared = chosen.keeping(lambda own: own.on_signal and own.nodes is None)
    most_walk = np.mean(replace(chosen, asked=Transform()).transform.orders) > 0.5
    return shared.with_(Differences(np.ones(cells, bool)) if most_walk else None)


def _found(
    panel: Panel, options: FitOptions, pipeline: Pipeline, usable: Flags, areas: Floats
) -> tuple[pd.Categorical, str]:
    if not usable.any():
        raise InputError("No cell has a value, so there are no regions to find.")
    field, count = replace(panel, inputs=None), _most(panel, options)
    passes = Passes(field, _for_anomalies(options), candidates=0)
    pipeline = replace(pipeline, asked=passes.untreated.asked).settled(passes.record)
    prepared = passes.prepare(pipeline, 1)
    used, problem = prepared.nodes.used, prepared.problem
    weights = areas[used] * usable[used] / (areas[used] @ usable[used])
    variances, modes = leading_modes(problem, count, np.sqrt(weights))
    held = np.cumsum(variances) / (weights @ problem.own_products()[:, 0, 0])
    count = int(np.count_nonzero(variances > ROUNDING * variances[0]))
    if is_auto(options.regions):
        count = min(max(int(np.searchsorted(held, HELD_VARIANCE)) + 1, 2), count)
    inside = weights > 0
    loadings = modes[inside, :count] * np.sqrt(variances[:count] / weights[inside, None])
    codes = np.full(len(usable), -1)
    codes[used[inside]] = regions_of(
        varimax(loadings), weights[inside], not is_auto(options.regions)
    )
    evidence = f"{counted(count, 'rotated mode')} hold {held[count - 1]:.0%} of the variance"
    return pd.Categorical.from_codes(codes, pd.RangeIndex(count)), evidence
