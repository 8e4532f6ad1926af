PYTHON ?= python3
VENV ?= .venv
# The version that the tests and figures were run with. Override it to use another build.
TORCH ?= torch==2.13.0
ARGS ?= experiment=ials_table

BIN = $(VENV)/bin

.PHONY: run test lint bench

run: $(VENV)/installed
	$(BIN)/torchest $(ARGS)

test: $(VENV)/installed-test
	$(BIN)/pytest -n 2

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed-bench
	$(BIN)/python experiments/benchmark.py

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet '$(TORCH)'
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
