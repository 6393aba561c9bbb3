"""A field's cells gathered into regions: the map, and the regions' names."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self, SupportsIndex

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.model import USED
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.prepare.cell_weights import CellWeights
from dask_cgp.prepare.dimensions import comparable, node_identities, readable_names
from dask_cgp.prepare.geometry import FLAT_NAMES, Geometry, globe_names

# The fields of `CellWeights` that only result format 4 has, and their names in a model.
LATER_VARIABLES = {"counter": "cell_counter", "codes": "cell_transform", "unit": "cell_unit"}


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
        cls,
        cells: xr.Dataset,
        members: Ints,
        labels: pd.Categorical,
        areas: Floats,
        level: Floats,
        evidence: str,
    ) -> Self:
        """Take a cell and its region's label for each membership.

        Regions that were found have `evidence`, and are named after their places.
        """
        own, areas = cells.isel(node=members), areas[members]
        labels = _by_variable(own, labels, "variable" in cells and not evidence)
        codes = labels.codes.astype(np.int64)
        shares, sizes = areas / np.bincount(codes, areas)[codes], np.bincount(codes)
        centres = members[_centres(own, codes, shares)]
        names = (
            _place_names(cells, centres, sizes)
            if evidence
            else np.array(labels.categories.tolist())
        )

        order = np.argsort(sizes[codes], kind="stable")
        is_first = np.isin(
            np.arange(len(codes)), order[np.unique(members[order], return_index=True)[1]]
        )
        region, share = np.full(len(level), -1), np.zeros(len(level))
        region[members[is_first]], share[members[is_first]] = codes[is_first], shares[is_first]
        others = shares[~is_first], (members[~is_first], codes[~is_first])
        overlaps = None if is_first.all() else csr_array(others, (len(level), len(sizes)))
        weights = CellWeights(region, share, np.nan_to_num(level), overlaps=overlaps)
        return cls(cells, weights, names, centres, evidence)

    @classmethod
    def of_model(cls, model: xr.Dataset | None) -> Self | None:
        if model is None or "cell_region" not in model:
            return None
        about = model.attrs["regions"]
        coords = {name: ("node", model[f"cells_{name}"].values) for name in about["coordinates"]}
        region, share, level = (model[f"cell_{n}"].values for n in ("region", "share", "level"))
        cells = xr.Dataset(coords=coords, attrs={"node_keys": about["keys"]})
        names, centres = model["node"].values, model["central_cell"].values
        later: dict[str, Any] = {
            name: model[own].values for name, own in LATER_VARIABLES.items() if own in model
        }
        if "overlap_cell" in model:
            shares, *places = (model[f"overlap_{n}"].values for n in ("share", "cell", "region"))
            later["overlaps"] = csr_array((shares, tuple(places)), (len(region), len(names)))
        weights = CellWeights(region, share, level, **later)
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
        later = {name: getattr(own, field) for field, name in LATER_VARIABLES.items()}
        by_cell |= {name: values for name, values in later.items() if values is not None}
        if own.halo or own.overlaps is not None:  # A release that reads only format 3 would err.
            model = model.assign_attrs(format_version=4)
        about = {
            "keys": self.cells.attrs["node_keys"],
            "coordinates": list(self.cells.coords),
            "evidence": self.evidence,
        }
        variables = {name: ("cell", values) for name, values in by_cell.items()}
        variables["central_cell"] = "node", self.centres
        if own.overlaps is not None:
            entries = own.overlaps.tocoo()
            by_overlap = {"cell": entries.row, "region": entries.col, "share": entries.data}
            variables |= {f"overlap_{n}": ("overlap", values) for n, values in by_overlap.items()}
        return model.assign(variables).assign_attrs(regions=about)

    @property
    def nodes(self) -> xr.Dataset:
        """Return the regions' coordinates: their names, and where their central cells are."""
        places = {
            name: ("node", self.cells[name].values[self.centres]) for name in _axes(self.cells)
        }
        if self.weights.codes is not None:
            places["group_size"] = "node", self.weights.sizes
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
                f"The data lack {self.counted(lacking.sum())} of the model's regions: "
                f"{listing(readable_names(self.cells)[lacking], most=3)}. Pass the whole field, "
                "laid out as for the fit."
            )
        cell = np.full(len(present), -1)
        cell[columns[columns >= 0]] = np.flatnonzero(columns >= 0)
        if unknown := np.count_nonzero(cell < 0):
            warn(f"The model's regions do not know {self.counted(unknown)}, left out.")
        return own.of_cells(cell)

    def counted(self, count: SupportsIndex) -> str:
        """Put a number before the word for what the regions are made of."""
        return counted_members(count, self.cells)


def counted_members(count: SupportsIndex, nodes: xr.Dataset) -> str:
    return counted(count, "cell") if are_cells(nodes) else f"{count:,} series"


def are_cells(nodes: xr.Dataset) -> bool:
    """Say whether nodes lie on a grid or have places, and so are one quantity in one unit."""
    return len(nodes.attrs["node_keys"]) > 1 or bool(_axes(nodes)) or has_mixed_grids(nodes)


def has_mixed_grids(nodes: xr.Dataset) -> bool:
    """Say whether the nodes are the cells of variables that each have a grid of their own."""
    return nodes.attrs["node_keys"] == ["node"] and {"variable", "cell_area"} <= {*nodes.coords}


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
        (own if own == label else f"{own}: {label}") if is_named else n
        for n, (label, own) in enumerate(groups.size().index)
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


def _place_names(cells: xr.Dataset, centres: Ints, sizes: Ints) -> np.ndarray:
    """Name each region after its central cell. Beside a field, a lone series keeps its name."""
    if not has_mixed_grids(cells):
        is_grid = len(cells.attrs["node_keys"]) - ("variable" in cells.coords) > 1
        return _around(cells, centres, is_grid)
    names = cells["node"].values[centres].astype(object)
    is_placed = all(
        np.isfinite(cells[axis].values[centres[sizes > 1]]).all() for axis in _axes(cells)
    )
    names[sizes > 1] = _around(cells, centres[sizes > 1], is_placed)
    return names.astype(str)


def _around(cells: xr.Dataset, centres: Ints, is_grid: bool) -> np.ndarray:
    """Name cells by their labels; or on a grid, by as few digits as tell them apart."""
    centre, axes = cells.isel(node=centres), _axes(cells)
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
