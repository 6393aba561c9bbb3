"""Unattended jobs: a job file, an update from the last run, and publication."""
