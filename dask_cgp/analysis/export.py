"""The graph for other tools."""

import io
import re
from pathlib import PurePath
from typing import Any

import networkx as nx
import pandas as pd

from dask_cgp.analysis.graph import edges
from dask_cgp.analysis.grids import node_coordinates
from dask_cgp.analysis.link_tables import COLUMNS, LinkTable, ModelOrNetwork
from dask_cgp.errors import InputError, extra, listing, warn
from dask_cgp.io.csv_output import write_csv
from dask_cgp.io.locations import Location, PathOrUrl
from dask_cgp.io.output import write_file
from dask_cgp.stored import StoredModel

# What a tested edge has beside the columns of `edges`: all that is needed to quote it.
QUOTED = ["estimate", "lower", "upper", "doubt"]
# What XML 1.0 has no spelling for (its section 2.2).
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def to_networkx(
    model: ModelOrNetwork, *, fdr: float | None = None, firm: bool = False
) -> nx.DiGraph:
    """Return the graph for NetworkX.

    Parameters
    ----------
    model : xarray.Dataset or pandas.DataFrame
        A model from `fit`, `load` or `simulate`; or a table from `network`.
    fdr : float, optional
        Keep only the edges found at this false discovery rate. The model must have q-values.
    firm : bool, default False
        Keep only the edges with no doubt: those to quote.

    Returns
    -------
    networkx.DiGraph
        Every input node, with its coordinates, `status` and `noise_variance`. Edges run from
        source to target, with `weight` and, if `edges` has them, `z`, `q_value` and `lag`; and from
        the default method the `estimate` to quote, its `lower` and `upper` bounds and its `doubt`.
        Self-loops are left out. A network gives only the nodes that it links, and its columns. A
        link that is not `directed` runs both ways.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> print(cgp.to_networkx(model))
    DiGraph with 10 nodes and 60 edges
    """
    table, graph = _table(model, fdr, firm), nx.DiGraph()
    names = ["weight", "z", "q_value", "lag", *QUOTED]
    if isinstance(model, pd.DataFrame):
        both_ways = table[~table["directed"]].rename(
            columns={"source": "target", "target": "source"}
        )
        table, names, model = (
            pd.concat([table, both_ways]),
            COLUMNS[2:],
            LinkTable.of(table, fdr).nodes,
        )
    facts: dict[Any, Any] = {
        **node_coordinates(model),
        **{name: model[name] for name in ("status", "noise_variance") if name in model},
    }
    columns = {
        str(name): (v.values.astype(str) if v.dtype.kind in "Mm" else v.values).tolist()
        for name, v in facts.items()
    }
    labels = columns.pop("node")
    graph.add_nodes_from(
        (label, {name: own[place] for name, own in columns.items()})
        for place, label in enumerate(labels)
    )
    ends = (
        map(labels.__getitem__, model.indexes["node"].get_indexer(table[end]))
        for end in ("source", "target")
    )
    graph.add_edges_from(zip(*ends, table.filter(names).to_dict("records"), strict=True))
    return graph


def export(
    model: ModelOrNetwork,
    url: PathOrUrl,
    *,
    fdr: float | None = None,
    firm: bool = False,
    overwrite: bool = False,
) -> None:
    """Write the graph to a file for other tools.

    Parameters
    ----------
    model : xarray.Dataset or pandas.DataFrame
        A model from `fit`, `load` or `simulate`; or a table from `network`.
    url : str or path-like
        The file. It must end in `.csv`, `.parquet` (extra `tables`) or `.graphml`.
    fdr : float, optional
        Keep only the edges found at this false discovery rate. The model must have q-values.
    firm : bool, default False
        Keep only the edges with no doubt: those to quote.
    overwrite : bool, default False
        Replace a file that is there.

    Returns
    -------
    None
        CSV and Parquet files hold the table of `network`; or that of `edges`, followed for the
        default method by `estimate`, `lower`, `upper` and `doubt`. GraphML holds the graph of
        `to_networkx`. In CSV, a name that a spreadsheet would run gets an apostrophe in front. In
        GraphML, a control character is spelled out, with a warning.

    Examples
    --------
    >>> import pandas, tempfile, dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cgp.export(model, f"{folder}/edges.csv")
    ...     list(pandas.read_csv(f"{folder}/edges.csv"))
    ['source', 'target', 'weight']
    """
    location, content = Location.of(url), io.BytesIO()
    match PurePath(location.path).suffix.lower():
        case ".csv":
            write_csv(_table(model, fdr, firm), text := io.StringIO())
            content.write(text.getvalue().encode())
        case ".parquet":
            extra("pyarrow", "tables")
            _table(model, fdr, firm).to_parquet(content, index=False)
        case ".graphml":
            nx.write_graphml(_for_xml(to_networkx(model, fdr=fdr, firm=firm)), content)
        case _:
            raise InputError(f"The name {location} must end in .csv, .parquet or .graphml.")
    write_file(location, content.getvalue(), overwrite)


def _table(model: ModelOrNetwork, fdr: float | None, firm: bool) -> pd.DataFrame:
    if isinstance(model, pd.DataFrame):
        return LinkTable.of(model, fdr, firm).table
    table = edges(model, fdr, firm=firm)
    if not StoredModel(model).has_errors:
        return table
    return table.join(edges(model, fdr, firm=firm, details=True)[QUOTED])


def _for_xml(graph: nx.DiGraph) -> nx.DiGraph:
    """Spell out the characters that XML cannot hold, in the nodes' names and facts."""
    changed = list[str]()

    def spelled(value: Any) -> Any:
        if not (isinstance(value, str) and _NOT_XML.search(value)):
            return value
        changed.append(_NOT_XML.sub(lambda match: ascii(match[0])[1:-1], value))
        return changed[-1]

    plain = nx.relabel_nodes(graph, {node: spelled(node) for node in graph})
    if len(plain) < len(graph):
        raise InputError(
            f"With their control characters spelled out, as XML needs, {listing(changed)} would "
            "be another node's name. Rename them, or export to .parquet."
        )
    for _, facts in plain.nodes(data=True):
        spelled_facts = {spelled(name): spelled(value) for name, value in facts.items()}
        facts.clear()
        facts.update(spelled_facts)
    if changed:
        warn(
            "GraphML cannot hold control characters, so they are spelled out in "
            f"{listing(dict.fromkeys(changed))}."
        )
    return plain
