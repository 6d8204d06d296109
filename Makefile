PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST_PYTHON ?= $(shell .ci/find-oldest-python)
OLDEST_VENV ?= .venv-oldest
PYTEST := -m pytest -n auto --maxprocesses 4 --timeout 300 --dist worksteal
unexport PYTHONDONTWRITEBYTECODE  # or every process that a test starts compiles the package again

.PHONY: demo test test-slow test-oldest lint bench bench-quick clean

demo: $(VENV)/.core  ## Learn Taxi. Needs no torch.
	$(BIN)/pilearn learn Taxi-v4 --seed 0

test: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(VENV)/.test  ## The rest: the installed package, worker processes, the manual's code.
	$(BIN)/python $(PYTEST) -m slow

test-oldest: $(OLDEST_VENV)/.test  ## The tests that need no torch, on the lowest declared versions.
	$(OLDEST_VENV)/bin/python $(PYTEST) $(ONLY)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench  ## All benchmarks, or some: make bench ONLY="memory solvers"
	$(BIN)/python -m benchmarks $(ONLY)

bench-quick: $(VENV)/.bench  ## The same on smaller sizes, in about ten minutes.
	BENCH_QUICK=1 $(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf $(VENV) $(OLDEST_VENV) build dist *.egg-info

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test: $(VENV)/.core requirements/common.txt requirements/test.txt
	$(BIN)/python -m pip install --quiet -r requirements/test.txt --editable ".[sb3,plot,dask,excel]"
	touch $@

$(VENV)/.bench: $(VENV)/.test requirements/bench.txt requirements/bench-envs.txt
	$(BIN)/python -m pip install --quiet -r requirements/bench.txt
	$(BIN)/python -m pip install --quiet --no-deps -r requirements/bench-envs.txt
	touch $@

$(OLDEST_VENV)/.test: pyproject.toml requirements/common.txt requirements/oldest.txt
	$(or $(OLDEST_PYTHON),$(error No Python 3.10 was found. Name one with OLDEST_PYTHON=path)) -m venv $(OLDEST_VENV)
	$(OLDEST_VENV)/bin/python -m pip install --quiet -r requirements/oldest.txt --editable ".[plot,dask,excel]"
	touch $@
