"""A field's cells gathered into regions: the map, the regions' names, and their mean series."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.model import USED
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.transforms import Transform
from dask_cgp.prepare.dimensions import comparable, node_identities, readable_names
from dask_cgp.prepare.geometry import FLAT_NAMES, Geometry, globe_names
from dask_cgp.treatments.counters import Counters
from dask_cgp.treatments.treatment import Steps

PARTLY_SEEN = (
    "Where cells are missing, a region's mean follows its other cells' departures from their "
    "means. It is missing where those cover under half of the region."
)


@dataclass(frozen=True)
class CellWeights:
    """All that a worker needs to turn some steps of the cells into those of the regions."""

    region: Ints  # of each cell, or -1
    share: Floats  # of its region's area
    level: Floats  # its mean, so that a region's level does not move when a cell goes missing
    sentinels: Sequence[float] = ()
    warns: bool = False
    # The cells that are counters, if any. All cells of a region that has one are averaged by their
    # changes, and their `level` is their mean change.
    counter: Flags | None = None

    @property
    def summed_regions(self) -> Flags:
        """Flag the regions whose `means` are changes, which are then added up."""
        counters = self.region[self._inside][
            [] if self.counter is None else self.counter[self._inside]
        ]
        return np.isin(np.arange(self.region.max() + 1), counters)

    def means(self, *pieces: np.ndarray, runs: Ints, positions: Ints, skip: int) -> Floats:
        values = np.concatenate(pieces).take(self._inside, axis=1)
        values = Transform(sentinels=self.sentinels).levels(values)
        was_missing = np.isnan(values[skip:]).any()
        if self.counter is not None:
            values = self._with_changes(values, Steps.within(runs, positions))
        values = values[skip:]
        if not (missing := np.isnan(values)).any():
            return values @ self._matrix
        if self.warns and was_missing:
            warn(PARTLY_SEEN)
        level, seen = self.level[self._inside], ~missing @ self._matrix
        departures = np.where(missing, 0.0, values - level) @ self._matrix
        return level @ self._matrix + departures / np.where(2 * seen >= 1, seen, np.nan)

    def _with_changes(self, values: Floats, steps: Steps) -> Floats:
        """A counter that falls, and a run's first step, are taken to have changed as usual."""
        assert self.counter is not None
        changes = values - steps.before(values)
        is_fall = np.isnan(Counters(self.counter[self._inside]).apply(changes, steps)) & ~np.isnan(
            changes
        )
        changes = np.where(is_fall | ~steps.follows[:, None], self.level[self._inside], changes)
        return np.where(self.summed_regions[self.region[self._inside]], changes, values)

    @cached_property
    def _inside(self) -> Ints:
        return np.flatnonzero(self.region >= 0)

    @cached_property
    def _matrix(self) -> csr_array:
        places = np.arange(len(self._inside)), self.region[self._inside]
        return csr_array((self.share[self._inside], places))


@dataclass(frozen=True)
class RegionMap:
    """It alone reads and writes what a model records of its regions."""

    cells: xr.Dataset  # their coordinates, along `node`
    weights: CellWeights
    names: np.ndarray
    centres: Ints  # the cell at which each region is drawn
    evidence: str = ""  # how the regions were found, unless they were given

    @classmethod
    def of(
        cls, cells: xr.Dataset, labels: pd.Categorical, areas: Floats, level: Floats, evidence: str
    ) -> Self:
        """Regions that were found have `evidence`, and are named after their places."""
        labels = _by_variable(cells, labels, "variable" in cells and not evidence)
        region, shares = labels.codes.astype(np.int64), np.zeros(len(labels))
        inside = np.flatnonzero(region >= 0)
        shares[inside] = areas[inside] / np.bincount(region[inside], areas[inside])[region[inside]]
        centres = _centres(cells, region, shares)
        names = _place_names(cells, centres) if evidence else np.array(labels.categories.tolist())
        return cls(
            cells, CellWeights(region, shares, np.nan_to_num(level)), names, centres, evidence
        )

    @classmethod
    def of_model(cls, model: xr.Dataset | None) -> Self | None:
        if model is None or "cell_region" not in model:
            return None
        about = model.attrs["regions"]
        coords = {name: ("node", model[f"cells_{name}"].values) for name in about["coordinates"]}
        region, share, level = (model[f"cell_{n}"].values for n in ("region", "share", "level"))
        cells = xr.Dataset(coords=coords, attrs={"node_keys": about["keys"]})
        names, centres = model["node"].values, model["central_cell"].values
        counter = model["cell_counter"].values if "cell_counter" in model else None
        weights = CellWeights(region, share, level, counter=counter)
        return cls(cells, weights, names, centres, about["evidence"])

    def with_counters(self, counter: Flags, mean_changes: Floats) -> Self:
        own = replace(self.weights, counter=counter)
        is_summed = (own.region >= 0) & own.summed_regions[own.region]
        return replace(
            self, weights=replace(own, level=np.where(is_summed, mean_changes, own.level))
        )

    def added_to(self, model: xr.Dataset) -> xr.Dataset:
        own = self.weights
        by_cell = {f"cells_{name}": coord.values for name, coord in self.cells.coords.items()}
        by_cell |= {"cell_region": own.region, "cell_share": own.share, "cell_level": own.level}
        if own.counter is not None:  # A release that reads only format 3 would average the values.
            by_cell["cell_counter"], model = own.counter, model.assign_attrs(format_version=4)
        about = {
            "keys": self.cells.attrs["node_keys"],
            "coordinates": list(self.cells.coords),
            "evidence": self.evidence,
        }
        variables = {name: ("cell", values) for name, values in by_cell.items()}
        variables["central_cell"] = "node", self.centres
        return model.assign(variables).assign_attrs(regions=about)

    @property
    def nodes(self) -> xr.Dataset:
        """Return the regions' coordinates: their names, and where their central cells are."""
        places = {
            name: ("node", self.cells[name].values[self.centres]) for name in _axes(self.cells)
        }
        return xr.Dataset(coords={"node": self.names} | places, attrs={"node_keys": ["node"]})

    @property
    def field(self) -> xr.Dataset:
        """Return the cells as a model has its nodes, with those of a region as used."""
        return self.cells.assign(status=("node", np.where(self.weights.region >= 0, USED, "")))

    def for_columns(self, coords: xr.Dataset, labelled: bool) -> CellWeights:
        """Return the weights of some data's cells, which are matched by label or else in order."""
        own, present = self.weights, node_identities(coords, self.cells)
        wanted, columns = node_identities(self.cells), np.full(len(own.region), -1)
        if not labelled and len(present) == len(wanted):
            return own
        if labelled and present.nlevels == wanted.nlevels:
            both = comparable(present, wanted) if wanted.nlevels == 1 else (present, wanted)
            columns = both[0].get_indexer(both[1])
        if (lacking := (columns < 0) & (own.region >= 0)).any():
            raise InputError(
                f"The data lack {counted(lacking.sum(), 'cell')} of the model's regions: "
                f"{listing(readable_names(self.cells)[lacking], most=3)}. Pass the whole field, "
                "laid out as for the fit."
            )
        cell = np.full(len(present), -1)
        cell[columns[columns >= 0]] = np.flatnonzero(columns >= 0)
        if unknown := np.count_nonzero(cell < 0):
            warn(f"The model's regions do not know {counted(unknown, 'cell')}, left out.")
        region = np.where(cell >= 0, own.region[cell], -1)
        counter = None if own.counter is None else own.counter[cell]
        return CellWeights(region, own.share[cell], own.level[cell], counter=counter)


def _by_variable(cells: xr.Dataset, labels: pd.Categorical, is_named: bool) -> pd.Categorical:
    """Split any region that holds several variables, whose units would not mix."""
    labels = labels.remove_unused_categories()
    if "variable" not in cells.coords:
        return labels
    table = pd.DataFrame({"label": labels, "variable": cells["variable"].values})
    groups = table.groupby(["label", "variable"], observed=True)
    if groups.ngroups == len(labels.categories):
        return labels
    names = [
        f"{own}: {label}" if is_named else n for n, (label, own) in enumerate(groups.size().index)
    ]
    return pd.Categorical.from_codes(groups.ngroup().fillna(-1).astype(int), pd.Index(names))


def _axes(cells: xr.Dataset) -> list[str]:
    """Return the coordinates that say where cells are, if any do."""
    numeric = [str(name) for name in cells.coords if cells[name].dtype.kind in "iuf"]
    keys = [key for key in cells.attrs["node_keys"] if key in numeric and key != "node"]
    return globe_names(numeric) or [name for name in FLAT_NAMES if name in numeric] or keys


def _centres(cells: xr.Dataset, region: Ints, shares: Floats) -> Ints:
    """Return each region's cell that is nearest its centre of area; with no places, its first."""
    inside, points = np.flatnonzero(region >= 0), np.zeros((len(region), 1))
    with suppress(InputError):
        points = Geometry.of(cells, _axes(cells)).points.astype(float)
    table = pd.DataFrame(points[inside])
    weights = table.notna().mul(shares[inside], axis=0)
    totals = (own.groupby(region[inside]).transform("sum") for own in (table * weights, weights))
    distances = ((table - next(totals) / next(totals)) ** 2).sum(axis=1, skipna=False)
    return inside[distances.fillna(np.inf).groupby(region[inside]).idxmin()]


def _place_names(cells: xr.Dataset, centres: Ints) -> np.ndarray:
    """Name each region after its central cell: by its label, or by as few digits as tell."""
    centre, axes = cells.isel(node=centres), _axes(cells)
    is_grid = len(cells.attrs["node_keys"]) - ("variable" in cells.coords) > 1
    names = [f"around {name}" for name in readable_names(centre).tolist()]
    for decimals in range(7) if axes and is_grid else ():
        parts = [_spelled(name, centre[name].values, axes, decimals) for name in axes]
        if "variable" in cells.coords:
            parts.insert(0, [f"{own}:" for own in centre["variable"].values])
        if len(set(places := list(map(" ".join, zip(*parts, strict=True))))) == len(centres):
            return np.array(places)
    return np.array(names)


def _spelled(name: str, values: Floats, axes: list[str], decimals: int) -> list[str]:
    if name not in globe_names(axes):
        return [f"{name}={value:.{decimals}f}" for value in values]
    sides = "NS" if name == axes[0] else "EW"
    degrees = np.round((values.astype(float) + 180) % 360 - 180, decimals)
    return [f"{abs(own):.{decimals}f}\N{DEGREE SIGN}{sides[int(own < 0)]}" for own in degrees]
