"""Read each node's transform from a table."""

from collections.abc import Iterable

from dask_cgp.errors import InputError, listing
from dask_cgp.io.locations import Location, PathOrUrl
from dask_cgp.io.records import read_records
from dask_cgp.options import ReadOptions

MARKS = ("transform", "tcode")  # The second is FRED-MD's word.


def read_transforms(url: PathOrUrl, options: ReadOptions) -> list[tuple[str, str]]:
    """Return (node, transform) as text, from a row for each node or a column for each."""
    table = read_records(url, options).fillna("").astype(str)
    table = table.loc[:, (table != "").any().to_numpy() | (table.columns != "")]
    pairs = []
    if (mark := _place_of(MARKS, table.columns)) is not None:
        # Without a column "node", the first other column has the labels.
        nodes = _place_of(("node",), table.columns) or int(mark == 0)
        if nodes < table.shape[1]:
            pairs = list(zip(table.iloc[:, nodes], table.iloc[:, mark], strict=True))
    else:  # FRED-QD has a row of other flags between its header and its codes.
        for _, row in table.iterrows():
            if (mark := _place_of(MARKS, row)) is not None:
                pairs = list(zip(table.columns, row, strict=True))
                del pairs[mark]
                break
    if not pairs:
        raise InputError(
            f"{Location.of(url)} names no transforms. Give it the columns node and transform, or a "
            "header of nodes over a row that starts with 'Transform:', as FRED-MD has."
        )
    last = dict(pairs)
    if twice := sorted({node for node, name in pairs if name != last[node]}):
        raise InputError(f"{Location.of(url)} gives two transforms for {listing(twice)}. Keep one.")
    return pairs


def _place_of(words: tuple[str, ...], cells: Iterable[str]) -> int | None:
    return next((at for at, cell in enumerate(cells) if cell.lower().rstrip(":") in words), None)
