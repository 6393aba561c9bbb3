"""Filters on a graph that is given, as the paper's distance graph is."""

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.coefficients import with_coefficients
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.request import Request


def known(problem: LaggedProblem, request: Request) -> Estimate:
    graph, nothing = request.prior.graph, np.zeros(problem.nodes)
    assert graph is not None
    if not request.prior.graph_weighted:
        graph = _first_filter(problem, graph)
    return with_coefficients(problem, request, Estimate(graph, nothing, nothing, nothing))


def _first_filter(problem: LaggedProblem, graph: csr_array) -> csr_array:
    """Return the best `a I + b G`. Polynomials in that are the polynomials in G."""
    products = problem.term_products(graph).products.sum(axis=0)
    shift, scale = np.linalg.lstsq(products[1:, 1:], products[0, 1:], rcond=None)[0][:2]
    return csr_array(shift * sparse.eye_array(problem.nodes) + scale * graph)
