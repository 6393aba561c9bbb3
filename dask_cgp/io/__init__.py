"""Read what users bring, and write results and series to zarr."""
