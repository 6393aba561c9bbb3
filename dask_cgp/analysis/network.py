"""Lagged and same-step links in one list, cut to those that matter beside their neighbours.

Where most influence is faster than a step, the lagged edges are largely its echo, and a long record
makes every echo significant. So a link must also hold a fair share of what the strongest links at
its two ends hold.
"""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.analysis.firm_edges import doubts_in_words
from dask_cgp.analysis.graph import discovered, labelled_pairs
from dask_cgp.analysis.link_tables import COLUMNS
from dask_cgp.analysis.new_data import FEWEST_SHOCKS
from dask_cgp.analysis.retesting import Retest
from dask_cgp.domains import check_number
from dask_cgp.engine.rows import Rows
from dask_cgp.errors import InputError
from dask_cgp.inference.directions import SURE_DIRECTION
from dask_cgp.inference.shares import Innovations, directions_of, shares_of
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.model import own_steps_of
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.significance import q_values
from dask_cgp.numerics.solvers.penalties import Mask
from dask_cgp.prepare.constraints import LabelledConstraints
from dask_cgp.stored import StoredModel

# A link needs this much of the share of the strongest links at its ends, as a geometric mean of the
# two. Ablation: "beside the strongest".
OF_STRONGEST = 0.2
# A hidden factor spreads over all pairs, so a same-step link also needs this much of all that its
# ends share with their neighbours in a step. Ablation: "beside what is shared".
OF_SHARED = 0.05
NO_DIRECTION = "no sure direction: a common cause could explain it"


def network(
    model: xr.Dataset, data: Data, *, fdr: float = 0.05, **reading: Unpack[ReadKeywords]
) -> pd.DataFrame:
    """List the links that matter, lagged or within one step, largest share first.

    This is the list to look at where influence is faster than the sampling, as along a river or
    among services. It has the model's edges at `fdr` and the same-step links, less those that are
    slight beside the strongest at their ends. A pair that is linked mostly within a step is listed
    once, as that.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`. If its method tests no edges, all are candidates.
    data : path, URL, Dataset, DataArray, DataFrame, array or list
        Series as `fit` takes them. Nodes are matched to the model's by label.
    fdr : float, default 0.05
        The false discovery rate of the edges, and that of the same-step links, before the cut.
    **reading
        `variable`, `time`, `trial`, `exog`, `where` and the reading options of `fit`.

    Returns
    -------
    pandas.DataFrame
        A row per link, which `export`, `to_networkx` and the pictures take in place of a model:

        - `source`, `target`, and the `lag`, which is 0 within a step.
        - `directed`: whether there is evidence for that direction. If not, it is only the likelier.
        - `share`: how much it explains of what the target's own past and other neighbours leave.
        - `repeats`: in how many of four consecutive blocks of the steps it shows by itself.
        - `doubt`: as in `edges`, or "" if there is none.

        Each end's coordinates follow, if the nodes have any.

    Examples
    --------
    >>> import numpy, dask_cgp as cgp
    >>> series = numpy.random.default_rng(0).laplace(size=(2000, 4))
    >>> series[:, 1] += 0.8 * series[:, 0]
    >>> series[2:, 3] += 0.5 * series[:-2, 2]
    >>> links = cgp.network(cgp.fit(series, lags=2, factors=0), series)
    >>> links[["source", "target", "lag", "directed", "repeats"]].values.tolist()
    [[0, 1, 0, True, 4], [2, 3, 2, True, 4]]
    """
    check_number("fdr", fdr, 0.0, 1.0)
    return labelled_links(model, network_links(model, data, reading, fdr))


def labelled_links(model: xr.Dataset, links: pd.DataFrame) -> pd.DataFrame:
    """Give `network_links` their nodes' labels and places."""
    columns = {name: links[name].to_numpy() for name in COLUMNS}
    source, target = columns.pop("source"), columns.pop("target")
    return labelled_pairs(model, source, target, columns, with_places=True)


def network_links(
    model: xr.Dataset, data: Data, reading: Mapping[str, Any], fdr: float
) -> pd.DataFrame:
    """Return the table of `network`, with the ends as positions among the model's nodes."""
    retest = Retest.of(model, data, reading)
    edges, count = _edges(retest, fdr), len(retest.wanted)
    innovations = _innovations(retest, int(edges["lag"].to_numpy().max(initial=1)))
    delays = csr_array((edges["lag"], (edges["target"], edges["source"])), (count, count))
    pairs = _with_bars(_pairs(innovations, delays, edges), count, fdr)
    mask = LabelledConstraints(retest.passes.panel, retest.passes.options).mask(np.arange(count))
    lagged = pairs[pairs["is_edge"]].assign(directed=True)
    lagged = lagged.assign(share=lagged["lagged"], repeats=lagged["lagged_repeats"])
    table = pd.concat([_same_step_links(pairs, innovations, mask), lagged])
    table = table.sort_values("share", ascending=False, kind="stable", ignore_index=True)
    table = table.assign(**{end: retest.wanted[table[end]] for end in ("source", "target")})
    return table[COLUMNS].astype({"lag": int, "directed": bool, "repeats": int})


def _edges(retest: Retest, fdr: float) -> pd.DataFrame:
    """Return the model's edges among the nodes that it used, with the shares from its tests."""
    model = retest.model
    pairs = discovered(model, fdr if StoredModel(model).has_tests else None)
    ratios = pairs.get("z", 0.0) ** 2 / own_steps_of(model)[pairs["target"]]
    ends = {end: np.searchsorted(retest.wanted, pairs[end]) for end in ("source", "target")}
    facts = {"lag": pairs["lag"], "tested": -np.expm1(-ratios)}
    return pd.DataFrame(ends | facts | {"doubt": doubts_in_words(model, pairs)})


def _innovations(retest: Retest, lags: int) -> Rows:
    record, panel = retest.passes.record.under(retest.choices.pipeline), retest.passes.panel
    counts, drivers = np.ones(len(record.steps), bool) if panel.where is None else panel.where, None
    if (steps := np.count_nonzero(counts & record.steps.follows)) < FEWEST_SHOCKS:
        raise InputError(
            f"A network needs {FEWEST_SHOCKS} steps to predict, and these data have {steps}. "
            "`edges` lists the model's lagged edges without any."
        )
    if record.drivers is not None:
        delays = range(retest.model.sizes["input_lag"])
        drivers = np.hstack([np.roll(record.drivers, delay, axis=0) for delay in delays])
    return Innovations.rows(record, counts, lags, drivers)


def _pairs(innovations: Rows, delays: csr_array, edges: pd.DataFrame) -> pd.DataFrame:
    """Return each node's neighbours, as sources, with their shares both ways and any edge."""
    shares, steps = shares_of(innovations, delays)
    pairs = pd.DataFrame(shares._asdict()).rename(columns={"neighbour": "source"})
    pairs = pairs.merge(edges, "left", ["source", "target"])
    # Innovations spread an edge between rhythmic series over many lags, and its test does not.
    pairs["lagged"] = np.fmax(pairs["lagged"], pairs["tested"])
    back = pairs.set_index(["target", "source"]).reindex(
        pd.MultiIndex.from_frame(pairs[["source", "target"]])
    )
    back = back[["same_step", "lagged", "same_step_repeats"]].fillna(0).set_axis(pairs.index)
    # Two sources of one node are linked only given that node, so a link must show plainly too.
    is_same_sign = (pairs["same_step"] * pairs["plain"] > 0) & (
        back["same_step"] * pairs["plain"] > 0
    )
    same_step = (
        np.minimum(pairs["same_step"] * back["same_step"], pairs["plain"] ** 2) * is_same_sign
    )
    return pairs.assign(
        same_step=same_step,
        same_step_z=np.sqrt(steps * same_step.abs() / pairs["inflation"]),
        same_step_repeats=np.minimum(pairs["same_step_repeats"], back["same_step_repeats"]),
        lagged_back=back["lagged"],
    )


def _with_bars(pairs: pd.DataFrame, nodes: int, fdr: float) -> pd.DataFrame:
    """Flag the pairs that are linked within a step, and the edges that are kept beside those."""
    ends = pairs[["source", "target"]].to_numpy().T
    same_step, forward, back = (
        pairs[own].to_numpy() for own in ("same_step", "lagged", "lagged_back")
    )

    def at_ends(by_pair: Floats, of: Ints) -> Floats:
        """Return the geometric mean, over each pair's ends, of the most that those have."""
        most = np.zeros(nodes)
        np.maximum.at(most, of.ravel(), np.tile(by_pair, len(of)))
        return np.sqrt(most[ends].prod(axis=0))

    bar = OF_STRONGEST * at_ends(same_step + forward + back, ends)
    is_link = same_step > np.max([bar, forward, back], axis=0)
    is_link &= same_step > OF_SHARED * at_ends(pairs["shared"].to_numpy(), ends[1:])
    # Each pair is here twice, so there are twice as many tests.
    is_link &= q_values(pairs["same_step_z"].to_numpy(), nodes * (nodes - 1)) <= fdr
    # An edge between nodes whose innovations are unrelated is the echo of nothing, however weak.
    stands_out = forward > np.minimum(bar, pairs["plain"] ** 2)
    return pairs.assign(is_link=is_link, is_edge=pairs["lag"].notna() & stands_out & ~is_link)


def _same_step_links(pairs: pd.DataFrame, innovations: Rows, mask: Mask | None) -> pd.DataFrame:
    """Turn each link the likelier way, or the only way that the fit's constraints allow."""
    links = pairs[pairs["is_link"] & (pairs["target"] < pairs["source"])]
    first, second = links["target"].to_numpy(), links["source"].to_numpy()
    matrix = csr_array((np.ones(len(links)), (first, second)), (innovations.count,) * 2)
    z = directions_of(innovations, matrix)
    forward, back = (_are_allowed(mask, *own) for own in ((first, second), (second, first)))
    z = np.where(forward == back, z, np.where(forward, np.inf, -np.inf))
    (source, target), directed = (
        np.where(z >= 0, [first, second], [second, first]),
        abs(z) > SURE_DIRECTION,
    )
    links = links.assign(source=source, target=target, lag=0, directed=directed)
    links = links.assign(share=links["same_step"], repeats=links["same_step_repeats"])
    return links.assign(doubt=np.where(directed, "", NO_DIRECTION))[forward | back]


def _are_allowed(mask: Mask | None, source: Ints, target: Ints) -> Flags:
    return np.ones(len(source), bool) if mask is None else mask.lets_in(target, source)
