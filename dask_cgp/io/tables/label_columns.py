"""Which numeric columns of a wide table label its rows, and so are no series.

How a column moves is never enough to tell: a pump's state, a policy rate and a running total all
stand still for long. It takes the column's name, or another column that starts again with it.
"""

import re

import numpy as np

from dask_cgp.errors import InputError, warn
from dask_cgp.io.tables.columns import in_blocks, is_index, names_nodes
from dask_cgp.io.tables.spool import Scanned, Time
from dask_cgp.numerics.arrays import Flags
from dask_cgp.numerics.patterns import changes, numbers_blocks, restarts, sawing, standing

_RUN_NAME = re.compile(
    r"(subj|subject|participant|person|patient|session|trial|run|episode|batch|replicate)"
    r"[ _.]?(no|nr|num|number|id)?|([a-z]+[_ ])?id"
)
# Two columns start again together if they do so in this share of the cases. The rest allows for
# a day of a diary that ends before the next one's first entry.
TOGETHER = 0.9
# Time: a table with more columns that number blocks is one of running totals, and none is paired.
MOST_LABELS = 12


def label_columns(
    table: Scanned, places: list[int], time: Time | None, trial: list[int]
) -> list[int]:
    """Return those of these columns that are no series. Ask about any that may end runs."""
    values = table.numbers(table.head, places)
    still, saws = ([places[slot] for slot in find(values)] for find in (standing, sawing))
    new_run = _new_runs(table, time, trial)
    whole = [place for place in still if table.whole[place]]
    blocks = [place for place in whole if in_blocks(table, [place])]

    facts = [place for place in still if not (_changes(table, place) & ~new_run).any()]
    nested = _nested_counters(table, whole)
    named = [place for place in blocks if _RUN_NAME.fullmatch(table.words[place])]
    # Subjects with times of their own start before the last one ended, or after: it is a toss-up.
    overlapping = [place for place in blocks if new_run[_changes(table, place)].mean() >= 0.5]
    has_time = time is not None and not (time.guessed and is_index(table, time.columns[0]))
    run_labels = sorted({*overlapping} if has_time else {*overlapping, *named, *nested} & {*whole})
    if not trial and {*run_labels} & {*blocks}:
        raise InputError(
            f"The columns {table.quoted(run_labels)} of {table.source} label blocks of rows, and "
            "are no series. If they name separate runs, give trial="
            f"{','.join(str(table.name(place)) for place in run_labels)!r} (--trial). If they are "
            "parts of time, list all its parts with time=. Else list the series with variable=."
        )

    nodes = [p for p in places if names_nodes(table.words[p]) and table.whole[p]]
    labels = {*facts, *nested, *named, *(p for p in nodes if in_blocks(table, [p]))} & {*places}
    if doubtful := sorted({*blocks, *(p for p in saws if table.whole[p])} - labels):
        warn(
            f"Fitted {table.quoted(doubtful)} of {table.source} as series, though whole numbers "
            "that step so could label the rows. If they do, say so with trial= or time=, or list "
            "the series with variable= (--trial, --time, --variable)."
        )
    return sorted(labels)


def _changes(table: Scanned, place: int) -> Flags:
    return changes(table.numbers(table.head, [place])[:, 0])


def _new_runs(table: Scanned, time: Time | None, trial: list[int]) -> Flags:
    """Flag the rows at which a run is known to begin, or time turns back."""
    begins = np.zeros(len(table.head), bool)
    for place in trial:
        begins |= changes(table.head[:, place])
    if time is not None and len(ways := np.sign(np.diff(time.of(table.head)))):
        begins[1:] |= ways == -np.sign(ways.sum())
    return begins


def _nested_counters(table: Scanned, still: list[int]) -> list[int]:
    """Return the columns that count within blocks of rows, and those that number the blocks.

    A day's number and that of the entry within the day are such a pair.
    """
    outer = [p for p in still if numbers_blocks(table.numbers(table.head, [p])[:, 0])]
    if not 0 < len(outer) <= MOST_LABELS:
        return []
    found, ends = [], {place: _changes(table, place) for place in outer}
    for inner in (place for place in table.numeric if table.whole[place]):
        again = restarts(table.numbers(table.head, [inner])[:, 0])
        partners = [place for place in outer if again[ends[place]].mean() >= TOGETHER]
        if partners and np.any([ends[p] for p in partners], axis=0)[again].mean() >= TOGETHER:
            found += [inner, *partners]
    return found
