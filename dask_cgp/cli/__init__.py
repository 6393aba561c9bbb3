"""The `dask-cgp` command."""
