# Every target sets up its own environment in .venv. Only Python 3.11+ and make are needed,
# and micromamba for `make kubernetes`.
PYTHON ?= python3
BIN := .venv/bin
MICROMAMBA ?= micromamba
LOCK := requirements-dev.txt
# Modules are compiled as they are first imported: most of the test tools' never are.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow oldest kubernetes gateway lint docs notebooks hooks benchmark scorecard lock clean

demo: .venv/installed
	$(BIN)/dask-cgp demo output/demo --overwrite

# One BLAS thread for each test process: more only spin against the other process.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 \
	--dist worksteal

# pytest imports the package for its warning filters before coverage starts, so measure that apart.
test: .venv/installed-dev
	$(if $(COVERAGE),$(BIN)/coverage run -m dask_cgp --version)
	$(PYTEST) $(if $(COVERAGE),--cov --cov-append) $(or $(TESTS),-m "not slow")

test-slow: .venv/installed-dev
	$(PYTEST) -m slow $(TESTS)

# A fit, a checkpoint and an update on the lowest versions that pyproject.toml allows.
oldest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip install --quiet --python .venv-oldest --resolution lowest-direct \
		--editable ".[graph,hpc,icechunk,netcdf,plot,s3,tables]"
	NUMBA_CACHE_DIR=.venv-oldest/kernels .venv-oldest/bin/python -m tests.oldest

# The manifests on a real API server, in a namespace that enforces Pod Security "restricted".
kubernetes: .venv-kubernetes/installed .venv/installed-dev
	PATH="$(CURDIR)/.venv-kubernetes/bin:$$PATH" $(BIN)/python -m pytest tests/clusters/on_kubernetes.py

# Fits on clusters that a real Dask Gateway starts.
gateway: | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv-gateway
	$(BIN)/uv pip install --quiet --python .venv-gateway --no-deps --requirement $(LOCK)
	$(BIN)/uv pip install --quiet --python .venv-gateway --constraint $(LOCK) --editable . \
		dask-gateway==2026.3.0 "dask-gateway-server[local]==2026.3.0"
	.venv-gateway/bin/python -m pytest tests/clusters/on_gateway.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pre-commit validate-config .pre-commit-config.yaml
	$(BIN)/check-jsonschema --builtin-schema citation-file-format CITATION.cff
	$(BIN)/check-jsonschema --builtin-schema github-workflows .github/workflows/*.yml

docs: .venv/installed-dev
	rm -rf output/site
	$(BIN)/python -m jobs.site.build output/site

notebooks: .venv/installed-dev
	$(BIN)/python -m jobs.site.notebooks

hooks: .venv/installed-dev
	$(BIN)/pre-commit install

benchmark: .venv/installed-dev
	$(BIN)/python -m jobs.benchmarks.speed

scorecard: .venv/installed-dev
	$(BIN)/python -m jobs.scorecard

# Keeps the pins that still fit. To move them: make lock UPGRADE=--upgrade
lock: | $(BIN)/uv
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --quiet \
		--no-annotate --custom-compile-command "make lock" --output-file $(LOCK) $(UPGRADE)

clean:
	rm -rf .venv .venv-adelie .venv-gateway .venv-kubernetes .venv-oldest output

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint $(LOCK) uv

.venv/installed: pyproject.toml $(LOCK) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint $(LOCK) --editable ".[plot]"
	touch $@

.venv-kubernetes/installed:
	@command -v $(MICROMAMBA) >/dev/null || { echo "make kubernetes needs micromamba, to install" \
		"Kubernetes and etcd from conda-forge. Install it, or give MICROMAMBA=mamba." >&2; exit 1; }
	rm -rf $(@D)
	$(MICROMAMBA) create --quiet --yes --prefix "$(CURDIR)/$(@D)" --override-channels \
		--channel conda-forge kubernetes-server=1.34 kubernetes-client=1.34 etcd
	touch $@

# The second step has no index, so it fails if pyproject.toml asks for more than the lock gave.
.venv/installed-dev: pyproject.toml $(LOCK) | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps --requirement $(LOCK)
	$(BIN)/python -m pip install --quiet --no-index --no-build-isolation --editable ".[dev]" \
		|| { echo "If the dependencies in pyproject.toml changed, run: make lock" >&2; exit 1; }
	touch $@ .venv/installed
