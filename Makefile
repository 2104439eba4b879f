PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NEWEST_PYTHON ?= $(PYTHON)
SWEPT = sweep and not slow

.PHONY: demo test test-rest test-all test-sweep test-versions test-lowest test-newest lint bench

demo: $(VENV)/.product
	$(BIN)/jfilter fit cir experiments/sample/simulated_defaults.csv --start 2000-01-01 --end 2024-01-01

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m quick

# With `test` and `test-sweep`, this is what CI runs: the whole contract, and all that is not slow.
test-rest: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m "not (quick or slow or sweep)"

test-all: SWEPT = sweep
test-all: test-sweep
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m "not sweep"

# The sweep computes more than it compiles, so it keeps the optimisations that other tests turn off.
test-sweep: $(VENV)/.test
	XLA_FLAGS=--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1048576 \
		$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m "$(SWEPT)"

test-versions: test-lowest test-newest

test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) .ci/lowest.py > build/lowest/constraints.txt
	PIP_CONSTRAINT=build/lowest/constraints.txt $(MAKE) test VENV=build/lowest

# A newer Python gets a newer JAX.
test-newest:
	$(NEWEST_PYTHON) -m venv --clear build/newest
	$(MAKE) test VENV=build/newest PYTHON=$(NEWEST_PYTHON)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.bench
	$(if $(EXTRAS),$(BIN)/python -m pip install -q --no-compile -e ".[$(EXTRAS)]")
	$(BIN)/python -m experiments.benchmarks

$(VENV)/.product: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q --no-compile -e .
	touch $@

$(VENV)/.test: $(VENV)/.product
	$(BIN)/python -m pip install -q --no-compile -e ".[test]"
	touch $@

# particles pins an old NumPy, but runs on the current one.
$(VENV)/.bench: $(VENV)/.product
	$(BIN)/python -m pip install -q --no-compile -e ".[bench]"
	$(BIN)/python -m pip install -q --no-deps particles
	touch $@
