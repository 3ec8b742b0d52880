PYTHON ?= python3
BIN := .venv/bin

OLDEST_TYPER := $(shell sed -n 's/.*"typer>=\([0-9.]*\),.*/\1/p' pyproject.toml)

.PHONY: demo test test-elsewhere lint

demo: .venv/installed
	$(BIN)/reldsl solve models/truss.rel

test: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

test-elsewhere: .venv/installed-dev
	$(BIN)/python -m pip install -q --upgrade --target .venv/oldest 'typer==$(OLDEST_TYPER)'
	PYTHONPATH=.venv/oldest $(BIN)/python -m pytest -q tests/test_cli.py -k 'help_and'

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install -q -e '.[dev,dask]'
	$(BIN)/python -m pip install -q -e '.[opensees]' || echo 'No OpenSees here: its example is skipped.'
	touch $@
