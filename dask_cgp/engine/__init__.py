"""Runs the numerics on Dask. Knows steps and nodes by position, never by label."""
