PYTHON ?= python3
BIN := .venv/bin
SEEDS ?= 1000

.PHONY: run test bench

run: .venv/.run
	@$(BIN)/tdfs local --dir data/local

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2

bench: .venv/.run
	@$(BIN)/python -m benchmarks

# Set-up keeps off standard input and output, which belong to the script that `make run` is given.
.venv/.run: pyproject.toml
	@echo "Setting up .venv" >&2
	@$(PYTHON) -m venv .venv </dev/null >&2
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable . </dev/null >&2
	@touch $@

.venv/.dev: .venv/.run
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]' </dev/null >&2
	@touch $@
