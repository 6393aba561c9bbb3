#!/bin/bash
# Runs the client and the scheduler, which submit the worker jobs. From the top of a checkout:
#   sbatch deploy/slurm.sbatch jobs/examples/slurm.toml
#SBATCH --job-name=dask-cgp
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@120
set -euo pipefail

exec dask-cgp run "$1" --json-logs
