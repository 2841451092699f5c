PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test test-all lint wheel oldest readme benchmark paper gpu-check

run: .venv/installed
	$(BIN)/torchdyad demo

test: .venv/installed-test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not slow"

test-all: .venv/installed-test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Builds the wheel, and runs the demo from it in an empty folder.
wheel: .venv/installed-lint
	rm -rf build dist
	$(BIN)/python -m build --wheel --outdir dist > /dev/null
	$(INSTALL) --no-deps --target build/site dist/*.whl
	test -f build/site/torchdyad/py.typed
	cd build/site && ../../$(BIN)/python -c "import torchdyad; assert 'build/site' in torchdyad.__file__"
	cd build/site && ../../$(BIN)/python -m torchdyad demo --out ../demo > /dev/null
	test -s build/demo/results/report.html

# Runs the tests with each dependency at the lower bound that pyproject.toml declares.
oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\([^[>]*\).*>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/bounds.txt --editable . \
		pytest pytest-xdist networkx igraph torch_geometric playwright ergmx
	.venv-oldest/bin/python -m pytest --numprocesses 2 --dist worksteal

# Writes the README's table and picture from its example.
readme: .venv/installed
	$(BIN)/python -m experiments.readme

# Compares a GPU's results and times with the CPU's.
gpu-check: .venv/installed
	$(BIN)/python -m experiments.gpu_check

benchmark: .venv/installed-benchmark
	$(BIN)/python -m experiments.benchmark

paper: .venv/installed
	$(BIN)/python -m experiments.studies
	$(BIN)/python -m experiments.deezer --folder "$(TORCHDYAD_DATA)/data/deezer"

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'torchdyad needs Python 3.11 or later. Set PYTHON.')"
	@echo "Installing into .venv. This takes a few minutes, once."
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable .
	touch $@

.venv/installed-%: .venv/installed
	$(INSTALL) --editable ".[$*]"
	touch $@
