PYTHON ?= python3
BIN := .venv/bin
FOLDERS := $(patsubst %/py.typed,%,$(wildcard */py.typed))
BUILD_INPUTS := pyproject.toml setup.py $(wildcard codec/c/*)

.PHONY: demo test test-unit mutants soak bench docs lint install clean

demo: install
	$(BIN)/planaria demo

test: .venv/dev-installed
	$(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder

test-unit: .venv/dev-installed
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder tests/unit

mutants: .venv/dev-installed
	PYTHONPATH=tests $(BIN)/python -m model.mutants

soak: .venv/dev-installed
	$(BIN)/pytest -m soak
	PYTHONPATH=tests $(BIN)/python -m support.mixed_rounds
	PYTHONPATH=tests $(BIN)/python -m model.soak $(SOAK)

bench: .venv/bench-installed
	$(BIN)/python benchmarks/run.py

docs: install
	$(BIN)/python docs/generate.py

lint: .venv/dev-installed build/typing/planaria
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy $(FOLDERS:%=-p planaria.%)
	$(BIN)/mypy docs/generate.py
	PYTHONPATH=build/typing $(BIN)/lint-imports --no-cache

install: .venv/installed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev-installed: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed

.venv/bench-installed: .venv/dev-installed
	$(BIN)/pip install --quiet --editable '.[bench]'
	touch $@

# mypy and import-linter find packages by folder name, so they need one called planaria.
build/typing/planaria:
	mkdir -p build/typing
	ln -sfn ../.. $@

clean:
	rm -rf .venv build dist *.egg-info codec/*.so
