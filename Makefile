PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all lint bench

demo: $(VENV)/.product
	$(BIN)/jfilter fit cir experiments/sample/simulated_defaults.csv --start 2000-01-01 --end 2024-01-01

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m "not slow"

test-all: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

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
