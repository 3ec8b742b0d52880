PYTHON ?= python3
BIN := .venv/bin

# Each dependency, with those of the extras `dask` and `lsp`, at its lower bound.
OLDEST := $(shell sed '/^opensees/,$$d' pyproject.toml | sed '1,/^dependencies/d' \
  | grep -o '"[^"]*>=[0-9.]*' | tr -d '"' | sed 's/>=/==/')
# Those that start, watch and end processes, which is where POSIX calls are used.
PROCESS_TESTS := tests/support $(patsubst %,tests/simulators/test_%.py,simulators commands machine_faults rolling)
# On all cores and without their tests, which is quicker than pip.
COMPILE_PACKAGES := -$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib

.PHONY: demo test test-slow test-elsewhere test-windows test-oldest test-newest lint lint-style vscode bytecode

demo: .venv/installed
	$(BIN)/reldsl solve models/truss.rel

# The tests start many processes. With PYTHONDONTWRITEBYTECODE set, each would compile the package.
bytecode: .venv/installed-dev
	$(BIN)/python -m compileall -q reldsl

test test-slow: bytecode
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m '$(if $(findstring slow,$@),slow,not slow)'

test-elsewhere: bytecode
	$(BIN)/python -m pip install -q --upgrade --target .venv/oldest \
	  $(filter typer% threadpoolctl%,$(OLDEST))
	PYTHONPATH=.venv/oldest $(BIN)/python -m pytest -q tests/cli tests/support -k 'help_and or blas'
	PYTHONPATH=$(CURDIR)/tests/without_posix $(BIN)/python -m pytest -q -n 2 --dist worksteal \
	  -m 'not same_everywhere' $(PROCESS_TESTS)

test-windows: .venv/installed
	tests/windows/wine.sh -m pytest -q -n 2 --dist worksteal -p no:cacheprovider \
	  '--basetemp=C:\My Projects' -m 'not same_everywhere' --ignore tests/simulators/test_cluster.py \
	  tests/windows tests/simulators tests/support tests/cli tests/files

test-oldest:
	$(PYTHON) -m venv --clear .venv/with-oldest
	.venv/with-oldest/bin/python -m pip install -q -e '.[dev,dask,lsp]' $(patsubst %,'%',$(OLDEST))
	.venv/with-oldest/bin/python -m pytest -q -n 2 --dist worksteal -m 'not slow'
	.venv/with-oldest/bin/python -m pytest -q tests/simulators/test_cluster.py

test-newest:
	rm -rf .venv/with-newest
	micromamba create -y -q -p $(CURDIR)/.venv/with-newest --override-channels -c conda-forge python pip
	.venv/with-newest/bin/python -m pip install -q -e '.[dev,dask,lsp]'
	.venv/with-newest/bin/python -m pytest -q -n 2 --dist worksteal -m 'not slow'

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
	$(BIN)/python -m pip install -q --no-compile -e .
	$(COMPILE_PACKAGES)
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install -q --no-compile -e '.[dev,dask,lsp]'
	$(BIN)/python -m pip install -q -e '.[opensees]' || echo 'No OpenSees here: its example is skipped.'
	$(COMPILE_PACKAGES)
	touch $@
