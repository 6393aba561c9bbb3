name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # New releases of dependencies can break an unchanged main.

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

defaults:
  run:
    shell: bash

jobs:
  lint:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make lint docs

  test:
    name: ${{ matrix.os }}, Python ${{ matrix.python }}, ${{ matrix.dependencies }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.11", dependencies: locked }
          - { os: macos-latest, python: "3.12", dependencies: locked }
          - { os: windows-latest, python: "3.12", dependencies: locked }
          - { os: ubuntu-latest, python: "3.11", dependencies: oldest }
          - { os: ubuntu-latest, python: "3.13", dependencies: newest }
    env:
      OPENBLAS_NUM_THREADS: "1"
      OMP_NUM_THREADS: "1"
      UV_SYSTEM_PYTHON: "1"
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install --constraint requirements-dev.txt uv

      - name: Install the locked dependencies
        if: matrix.dependencies == 'locked'
        run: uv pip install --constraint requirements-dev.txt --editable ".[dev]"

      # Only what users install is held at its floor: the test tools declare none.
      - name: Install the oldest dependencies
        if: matrix.dependencies == 'oldest'
        run: |
          uv pip compile pyproject.toml --resolution lowest-direct --no-deps \
            --extra graph --extra hpc --extra icechunk --extra netcdf --extra plot --extra s3 --extra tables \
            --output-file "$RUNNER_TEMP/oldest.txt"
          uv pip install --constraint "$RUNNER_TEMP/oldest.txt" --editable ".[dev]"

      - name: Install the newest dependencies
        if: matrix.dependencies == 'newest'
        run: uv pip install --editable ".[dev]"

      - name: Test as .ci/run does, with coverage
        run: |
          python -m coverage run -m dask_cgp --version
          python -m pytest --numprocesses 2 --dist worksteal -m "not slow" --cov --cov-append
          python -m pytest --numprocesses 2 --dist worksteal -m slow

      - name: Summarise branch coverage
        run: python -m coverage report --format markdown >> "$GITHUB_STEP_SUMMARY"
