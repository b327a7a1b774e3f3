PYTHON ?= python3
BIN := .venv/bin
# Packages are installed without bytecode, and are slow to import until Python may cache it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint bench

run: .venv/installed
	$(BIN)/torchpandora run --example

test: .venv/installed-test
	$(BIN)/pytest -n auto --maxprocesses 4

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make bench ARGS="--data DIR"
bench: .venv/installed-bench
	$(BIN)/pytest bench $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -c constraints.txt -e .
	touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[$*]"
	touch $@ .venv/installed
