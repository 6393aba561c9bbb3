# Every target sets up its own environment in .venv. Only Python 3.11+ and make are needed.
PYTHON ?= python3
BIN := .venv/bin
# Modules are compiled as they are first imported: most of the test tools' never are.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint benchmark clean

demo: .venv/installed
	$(BIN)/dask-cgp demo output/demo --overwrite

# One BLAS thread for each test process: more only spin against the other process.
test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-dev
	$(BIN)/python -m jobs.benchmarks.speed

clean:
	rm -rf .venv .venv-adelie output

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@ .venv/installed
