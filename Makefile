PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
PYTEST ?= -n 2 --dist loadfile
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --constraint constraints.txt

# Without cached bytecode each start of Prefect or Dask takes several seconds more.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test pytest test-lowest lint benchmarks

demo: $(VENV)/.product
	$(BIN)/ttgc fit examples/f8.toml --out runs/demo/f8
	$(BIN)/ttgc report runs/demo/f8 --direct
	$(BIN)/ttgc fit cucker-smale -p agents=50 --out runs/demo/flock

# Side by side, since the first tests leave a core idle while they wait for kernels to compile.
test: $(VENV)/.tests
	$(MAKE) --no-print-directory --jobs 2 --keep-going lint pytest

pytest: $(VENV)/.tests
	$(BIN)/python -m pytest -q $(PYTEST)

# The lowest version that pyproject.toml allows of each dependency, under the newest of the test tools.
test-lowest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST)/bin/python --resolution lowest-direct pyproject.toml \
		--extra control --extra jobqueue --extra s3 --extra network --output-file $(LOWEST)/versions.txt >/dev/null
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python --constraint $(LOWEST)/versions.txt --editable '.[test]'
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/python -m pytest -q $(PYTEST)

lint: $(VENV)/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

benchmarks: $(VENV)/.tests
	$(INSTALL) --editable '.[benchmarks]'
	$(BIN)/python benchmarks/run.py

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

$(VENV)/.product: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

$(VENV)/.tests: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --editable '.[test]'
	touch $@
