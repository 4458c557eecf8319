# Each target makes the virtual environment that it needs. docs/development.md explains them.
PYTHON ?= python3
BIN := .venv/bin
# Libraries are installed without bytecode, so that only what is imported gets compiled.
unexport PYTHONDONTWRITEBYTECODE
NATIVE := $(wildcard nubin_xp/_native/* nubin_xp/_native/*/*)

.PHONY: demo test lint test-builds test-slow test-installs bench paper pictures

demo: .venv/demo.installed .venv/kernels.built
	$(BIN)/python -m bench.demo

test: .venv/dev.installed .venv/kernels.built
	$(BIN)/python -m pytest -q -n auto --dist worksteal $(ARGS)

lint: .venv/dev.installed .venv/kernels.built
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test-builds: .venv/dev.installed .venv/kernels.built
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m build $(ARGS)

test-slow: .venv/dev.installed .venv/kernels.built
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m slow $(ARGS)

test-installs: .venv/dev.installed .venv/kernels.built
	$(BIN)/python -m pytest -q -s -m matrix $(ARGS)

bench: .venv/bench.installed .venv/kernels.built
	$(BIN)/python -m bench $(ARGS)

paper: .venv/dev.installed .venv/kernels.built
	$(BIN)/python -m bench.paper $(ARGS)

pictures: .venv/dev.installed .venv/kernels.built
	cd docs/images && MPLBACKEND=Agg ../../$(BIN)/python -m doctest ../statistics.md

.venv/pip.upgraded:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q 'pip>=25.1'
	touch $@

.venv/%.installed: pyproject.toml | .venv/pip.upgraded
	$(BIN)/python -m pip install -q --no-compile --group $*
	touch $@

.venv/kernels.built: pyproject.toml $(NATIVE) | .venv/pip.upgraded
	$(BIN)/python -m pip install -q --editable .
	touch $@
