"""Options, checked once and then passed round as one value."""

from dask_cgp.options.checks import byte_count, check_choice, check_number, check_whole, is_auto
from dask_cgp.options.fitting import MAX_LAGS, METHODS, FitOptions
from dask_cgp.options.reading import ReadOptions

__all__ = [
    "MAX_LAGS",
    "METHODS",
    "FitOptions",
    "ReadOptions",
    "byte_count",
    "check_choice",
    "check_number",
    "check_whole",
    "is_auto",
]
