"""Find which time series drive which, with Causal Graph Processes on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dask_cgp._version import __version__
from dask_cgp.errors import ChoiceWarning, FitWarning, InputError

if TYPE_CHECKING:
    from dask_cgp import gsp
    from dask_cgp.analysis.accuracy import score
    from dask_cgp.analysis.backtests import backtest
    from dask_cgp.analysis.changes import changes
    from dask_cgp.analysis.coherence import directed_coherence
    from dask_cgp.analysis.comparison import compare
    from dask_cgp.analysis.decisions import choices
    from dask_cgp.analysis.decomposition import decompose
    from dask_cgp.analysis.diagnostics import diagnose
    from dask_cgp.analysis.drivers import driver_effects
    from dask_cgp.analysis.edge_scores import edge_scores
    from dask_cgp.analysis.export import export, to_networkx
    from dask_cgp.analysis.forecasting import forecast
    from dask_cgp.analysis.gap_filling import fill_gaps
    from dask_cgp.analysis.graph import adjacency, edges, filters
    from dask_cgp.analysis.grids import influence, on_grid
    from dask_cgp.analysis.incidents import anomalies
    from dask_cgp.analysis.mediation import mediation
    from dask_cgp.analysis.network import network
    from dask_cgp.analysis.nonlinear_links import nonlinear_links
    from dask_cgp.analysis.prediction import predict
    from dask_cgp.analysis.root_causes import root_causes
    from dask_cgp.analysis.run_edges import edges_by_run
    from dask_cgp.analysis.same_step import same_step_links
    from dask_cgp.analysis.shocks import impulse_response
    from dask_cgp.analysis.spillovers import connectedness
    from dask_cgp.analysis.summary import summary
    from dask_cgp.converting import convert
    from dask_cgp.fitting import fit, penalty_path
    from dask_cgp.io.results import load, save
    from dask_cgp.moving_windows import fit_windows
    from dask_cgp.planning import Plan, plan
    from dask_cgp.reporting import report
    from dask_cgp.scheduled.running import run
    from dask_cgp.simulation import simulate

__all__ = [
    "ChoiceWarning",
    "FitWarning",
    "InputError",
    "Plan",
    "__version__",
    "adjacency",
    "anomalies",
    "backtest",
    "changes",
    "choices",
    "compare",
    "connectedness",
    "convert",
    "decompose",
    "diagnose",
    "directed_coherence",
    "driver_effects",
    "edge_scores",
    "edges",
    "edges_by_run",
    "export",
    "fill_gaps",
    "filters",
    "fit",
    "fit_windows",
    "forecast",
    "gsp",
    "impulse_response",
    "influence",
    "load",
    "mediation",
    "network",
    "nonlinear_links",
    "on_grid",
    "penalty_path",
    "plan",
    "predict",
    "report",
    "root_causes",
    "run",
    "same_step_links",
    "save",
    "score",
    "simulate",
    "summary",
    "to_networkx",
]

# A name is imported when it is first used, so that a command loads only what it needs.
_HOMES = {
    "score": "analysis.accuracy",
    "changes": "analysis.changes",
    "choices": "analysis.decisions",
    "diagnose": "analysis.diagnostics",
    "edge_scores": "analysis.edge_scores",
    "export": "analysis.export",
    "to_networkx": "analysis.export",
    "backtest": "analysis.backtests",
    "forecast": "analysis.forecasting",
    "fill_gaps": "analysis.gap_filling",
    "anomalies": "analysis.incidents",
    "root_causes": "analysis.root_causes",
    "decompose": "analysis.decomposition",
    "mediation": "analysis.mediation",
    "adjacency": "analysis.graph",
    "edges": "analysis.graph",
    "edges_by_run": "analysis.run_edges",
    "network": "analysis.network",
    "filters": "analysis.graph",
    "influence": "analysis.grids",
    "on_grid": "analysis.grids",
    "nonlinear_links": "analysis.nonlinear_links",
    "predict": "analysis.prediction",
    "impulse_response": "analysis.shocks",
    "summary": "analysis.summary",
    "compare": "analysis.comparison",
    "connectedness": "analysis.spillovers",
    "directed_coherence": "analysis.coherence",
    "driver_effects": "analysis.drivers",
    "fit_windows": "moving_windows",
    "same_step_links": "analysis.same_step",
    "convert": "converting",
    "fit": "fitting",
    "penalty_path": "fitting",
    "load": "io.results",
    "save": "io.results",
    "Plan": "planning",
    "plan": "planning",
    "report": "reporting",
    "run": "scheduled.running",
    "simulate": "simulation",
}

if not TYPE_CHECKING:  # Or a type checker would take any misspelt name.

    def __getattr__(name: str) -> Any:
        if name == "gsp":
            return import_module("dask_cgp.gsp")
        if name not in _HOMES:
            raise AttributeError(f"module 'dask_cgp' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"dask_cgp.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
