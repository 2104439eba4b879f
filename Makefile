PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/.product
	$(BIN)/jfilter fit cir experiments/sample/simulated_defaults.csv --start 2000-01-01 --end 2024-01-01

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m experiments.benchmarks.cir
	$(BIN)/python -m experiments.benchmarks.chain
	$(BIN)/python -m experiments.benchmarks.bridge
	$(BIN)/python -m experiments.benchmarks.memory

$(VENV)/.product: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test: $(VENV)/.product
	$(BIN)/python -m pip install -q -e ".[test]"
	touch $@

# particles pins an old NumPy, but runs on the current one.
$(VENV)/.bench: $(VENV)/.product
	$(BIN)/python -m pip install -q -e ".[bench]"
	$(BIN)/python -m pip install -q --no-deps particles
	touch $@
