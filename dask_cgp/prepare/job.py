"""The data, read and prepared, and the way from an estimate to a labelled model."""

from dataclasses import replace

import numpy as np
import xarray as xr

from dask_cgp.engine.reduction import Reducer, reduce_series
from dask_cgp.estimators import selection
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.model import build_model
from dask_cgp.numerics.terms import own_past_errors
from dask_cgp.options import FitOptions, is_auto
from dask_cgp.prepare import diagnosis
from dask_cgp.prepare.lags import choose_lags
from dask_cgp.prepare.notices import report
from dask_cgp.prepare.panel import Panel
from dask_cgp.prepare.prior import Knowledge
from dask_cgp.prepare.problem import prepare


class Job:
    def __init__(
        self,
        panel: Panel,
        options: FitOptions,
        reducer: Reducer = reduce_series,
        span: int | None = None,
    ) -> None:
        knowledge, self._records = Knowledge(panel, options), {}
        if is_auto(lags := options.lags):
            lags, errors = choose_lags(panel, options, knowledge)
            self._records["order"] = "order", np.arange(1, len(errors) + 1)
            self._records["order_error"] = "order", np.array(errors)
        fixed = replace(options, lags=lags)
        prepared = prepare(panel, fixed, int(lags), knowledge.candidates, reducer, span)
        report(panel, prepared.nodes, prepared.attrs["steps_skipped"], options)
        self.problem = prepared.problem
        self.prior = knowledge.prior(prepared)
        self.nodes = prepared.nodes
        own_past = np.full(len(self.nodes.status), np.nan)
        own_past[self.nodes.used] = own_past_errors(self.problem.own_products())
        self._records["own_past_variance"] = "node", own_past * self.nodes.scale**2
        self._names = panel.names(prepared.nodes.used)
        self._attrs = prepared.attrs | diagnosis.random_walks(self.problem, self._names, options)

    def fit(self, options: FitOptions) -> xr.Dataset:
        return self.label(selection.estimate(self.problem, options, self.prior), options)

    def label(self, estimate: Estimate, options: FitOptions) -> xr.Dataset:
        attrs = {
            "method": options.algorithm,
            "options": options.as_record(),
            **self._attrs,
            **diagnosis.convergence(estimate, self._names, options.tol),
            **diagnosis.stability(estimate, options),
        }
        return build_model(self.nodes, estimate.noting({}, **self._records), attrs)
