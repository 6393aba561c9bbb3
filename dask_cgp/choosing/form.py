"""Choose the refined method's form. The graph process stands unless the data speak against it."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.choosing.choices import Choices, FreeForm, GraphForm
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.cross_validation import CLEAR_GAIN, ERROR_RATIOS, Trial
from dask_cgp.choosing.penalty import choose_concavity
from dask_cgp.domains import is_auto
from dask_cgp.engine.problem import columns_of
from dask_cgp.estimators.interface import node_variances, own_carry
from dask_cgp.numerics.significance import bonferroni
from dask_cgp.options import MOST_LAGS
from dask_cgp.treatments.treatment import Decision

# Above this order it is the graph process that must gain, and this share: its many entries of c
# then stand in for delays, and blur them over all edges. Ablation: "high orders".
HIGH_ORDER, HIGH_ORDER_GAIN = 4, 0.01
# The graph process is slow to fit and never wins on more nodes than this, if the median node
# carries this much of each step on. Ablation: "smooth fields".
FEW_NODES, SMOOTH_CARRY = 128, 0.8


def why_free(contest: Contest, choices: Choices) -> Decision[FreeForm] | None:
    """Return the free form where the graph process need not be tried."""
    options, problem = contest.passes.options, contest.free_problem
    named = any(not is_auto(n) and np.any(n) for n in (options.own_lags, options.factors))
    is_smooth = problem.nodes > FEW_NODES and np.median(np.abs(own_carry(problem))) > SMOOTH_CARRY
    reasons = {
        "has no room for own lags, factors or drivers that are named": named or problem.inputs,
        "would let influence skip the pairs that are allowed": options.allowed is not None,
        f"has no own lags past {MOST_LAGS}, which help here": choices.longest_own_lag > MOST_LAGS,
        "is not tried on so many smooth series": is_smooth and contest.has_free_terms,
    }
    for reason in filter(reasons.get, reasons):
        return Decision("form", FreeForm(), f"the graph process {reason}")
    return None


def choose_form(contest: Contest, choices: Choices) -> Decision[GraphForm | FreeForm]:
    """Set the graph process of these choices against the free form, each at its usual penalty."""
    if not contest.has_free_terms:
        return Decision("form", choices.form, "the options leave no free terms")
    free = contest.trial(replace(choices, form=FreeForm()))
    graph = contest.trial(replace(choices, concavity=choose_concavity(contest, choices).value))
    gains, values = free.gains_over(graph), contest.validation(choices).held_out_values
    # Only the last fold is new to the pilot. The others favour it, so a loss over all is sure too.
    tests = (gains[-1], values / len(gains)), (gains.mean(), values)
    is_high = choices.order > HIGH_ORDER
    if is_high or _has_only_delayed_edges(contest, choices, free):
        is_free = any(gain > -HIGH_ORDER_GAIN for gain, _ in tests)
        reason = "at so high an order" if is_high else "with only delayed edges"
        rule = f"{reason} the graph process must have {HIGH_ORDER_GAIN:.0%} less error"
    else:
        is_free = any(gain > CLEAR_GAIN.needed(count) for gain, count in tests)
        rule = "the free form must be clearly better"
    ratio = np.exp(max(gains[-1], gains.mean()))
    tried = {"graph": ratio, "free": 1.0} if is_free else {"graph": 1.0, "free": 1 / ratio}
    return Decision(
        "form", FreeForm() if is_free else choices.form, f"{rule}; {ERROR_RATIOS}", tried
    )


def _has_only_delayed_edges(contest: Contest, choices: Choices, free: Trial) -> bool:
    """Say whether there are later filters, and the free form's sure edges are all delayed.

    Edges at lag 1 are then made up for the filters to mimic those, which hides them. That lost the
    planted link in one field of ten in `jobs.benchmarks.regions`.
    """
    coefs, problem, rows = free.fits[-1].found, contest.problem, contest.rows
    if choices.order == 1 or not isinstance(coefs, csr_array):
        return False
    entries = coefs[rows].tocoo()
    lags, sources = columns_of(contest.free_problem).split(entries.col)
    edges = (sources < problem.nodes) & (sources != rows[entries.row])
    ratios = node_variances(problem)[sources[edges]] / free.errors[entries.row[edges]]
    z = np.abs(entries.data[edges]) * np.sqrt(problem.steps * ratios)
    sure = lags[edges][z > bonferroni(len(rows) * problem.nodes)]
    return bool(sure.size and sure.min() > 1)
