"""Array mathematics on one machine: NumPy, SciPy and Numba, with no Dask and no labels."""
