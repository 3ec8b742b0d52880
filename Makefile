PYTHON ?= python3
BIN := .venv/bin

OLDEST_TYPER := $(shell sed -n 's/.*"typer>=\([0-9.]*\),.*/\1/p' pyproject.toml)
SIMULATOR_TESTS := tests/evaluation tests/runtime --ignore tests/evaluation/test_cluster.py

.PHONY: demo test test-slow test-elsewhere lint vscode

demo: .venv/installed
	$(BIN)/reldsl solve models/truss.rel

# The tests start many processes. With PYTHONDONTWRITEBYTECODE set, each would compile the package.
test test-slow: .venv/installed-dev
	$(BIN)/python -m compileall -q reldsl
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m '$(if $(findstring slow,$@),slow,not slow)'

test-elsewhere: .venv/installed-dev
	$(BIN)/python -m pip install -q --upgrade --target .venv/oldest 'typer==$(OLDEST_TYPER)'
	PYTHONPATH=.venv/oldest $(BIN)/python -m pytest -q tests/cli -k 'help_and'
	PYTHONPATH=$(CURDIR)/tests/without_posix $(BIN)/python -m pytest -q -n 2 --dist worksteal \
	  $(SIMULATOR_TESTS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports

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
