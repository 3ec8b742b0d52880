PYTHON ?= python3
BIN := .venv/bin

OLDEST_TYPER := $(shell sed -n 's/.*"typer>=\([0-9.]*\),.*/\1/p' pyproject.toml)
SIMULATOR_TESTS := tests/evaluation tests/runtime --ignore tests/evaluation/test_cluster.py

.PHONY: demo test test-slow test-elsewhere lint lint-style vscode bytecode

demo: .venv/installed
	$(BIN)/reldsl solve models/truss.rel

# The tests start many processes. With PYTHONDONTWRITEBYTECODE set, each would compile the package.
bytecode: .venv/installed-dev
	$(BIN)/python -m compileall -q reldsl

test test-slow: bytecode
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m '$(if $(findstring slow,$@),slow,not slow)'

test-elsewhere: bytecode
	$(BIN)/python -m pip install -q --upgrade --target .venv/oldest 'typer==$(OLDEST_TYPER)'
	PYTHONPATH=.venv/oldest $(BIN)/python -m pytest -q tests/cli -k 'help_and'
	PYTHONPATH=$(CURDIR)/tests/without_posix $(BIN)/python -m pytest -q -n 2 --dist worksteal \
	  $(SIMULATOR_TESTS)

lint: lint-style types-linux types-win32 types-darwin

lint-style: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

types-%: .venv/installed-dev
	$(BIN)/mypy --platform $* --cache-dir .mypy_cache/$*

vscode:
	cd grammar/vscode && npm install --silent && npm run --silent package

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install -q -e '.[dev,dask,lsp]'
	$(BIN)/python -m pip install -q -e '.[opensees]' || echo 'No OpenSees here: its example is skipped.'
	touch $@
