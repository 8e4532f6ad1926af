PYTHON ?= python3
VENV ?= .venv
# The version that the tests and figures were run with. Override it to use another build.
TORCH ?= torch==2.13.0
OLDEST_TORCH ?= torch==2.6.0
DEVICE ?= auto
ARGS ?= experiment=ials_table

BIN = $(VENV)/bin

.PHONY: run test test-oldest lint docs bench check-device

run: $(VENV)/installed
	$(BIN)/torchest $(ARGS)

test: $(VENV)/installed-test
	$(BIN)/pytest -n 2

test-oldest:
	$(MAKE) test VENV=$(VENV)/oldest TORCH='$(OLDEST_TORCH)'

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict
	@echo "Open site/index.html. For search, run: $(BIN)/mkdocs serve"

bench: $(VENV)/installed-bench
	$(BIN)/python experiments/benchmark.py

check-device: $(VENV)/installed-test
	$(BIN)/python experiments/check_device.py --device $(DEVICE)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet '$(TORCH)'
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
