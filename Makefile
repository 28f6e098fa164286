PYTHON ?= python3
BIN := .venv/bin
SEEDS ?= 1000
SECONDS ?= 600
PYTEST := $(BIN)/pytest -n auto --dist worksteal
PIP_INSTALL := pip install --quiet --disable-pip-version-check --constraint constraints.txt
MICROMAMBA_CREATE := micromamba create --quiet --yes --override-channels --channel conda-forge

# `make test` leaves these tests to `make test-long`.
LONG := tests/real/faults tests/real/members tests/real/backup tests/real/upgrade tests/real/s3 \
	tests/real/test_examples.py tests/real/test_transfers.py tests/real/test_availability.py tests/real/security/test_first_release.py \
	tests/sim/test_simulator.py tests/sim/test_slow_rounds.py tests/sim/test_slow_disk_stories.py \
	tests/sim/test_large_transactions.py $(wildcard tests/store/test_*_damage.py) \
	$(filter-out %/test_draft.py %/test_files.py,$(wildcard tests/mount/test_*.py))
# `make check` leaves these tests to `make test`, because they start processes or take long.
NOT_QUICK := tests/real tests/mount tests/fronts tests/formats tests/smoke tests/sim tests/admin/test_certs.py \
	tests/admin/test_reinstate.py tests/consistency/test_workloads.py $(wildcard tests/store/test_*_damage.py)

OLD_SQLITE := .venv/sqlite-3.34
OLD_FSSPEC := .venv/fsspec-$(shell sed -n 's/^fsspec = \["fsspec>=\([0-9.]*\).*/\1/p' pyproject.toml)

# When conda-forge has a newer Python, raise this number, and then run `make lock test-newest-python`.
NEWEST_PYTHON := 3.15
NEWEST := .venv/python-$(NEWEST_PYTHON)

.PHONY: run lint check test test-long test-old-sqlite test-old-fsspec test-newest-python generate lock
.PHONY: bench bench-reports bench-storage sim sim-replay sim-planted soak fuzz

run: .venv/.run
	@$(BIN)/tdfs local --dir data/local

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

check: lint
	$(PYTEST) --quiet $(addprefix --ignore=,$(NOT_QUICK))

test: lint
	$(PYTEST) $(addprefix --ignore=,$(LONG))

test-long: .venv/.dev
	$(PYTEST) $(LONG)

# Tests the store, trimming and backups on the oldest SQLite that tdfs supports. This target needs micromamba.
test-old-sqlite: .venv/.dev $(OLD_SQLITE)/lib/libsqlite3.so.0
	$(BIN)/python -m tests.old_sqlite $(OLD_SQLITE)/lib/libsqlite3.so.0 $(PYTEST) \
		tests/store tests/formats tests/real/backup/test_round_trip.py tests/real/backup/test_bare_machine.py

$(OLD_SQLITE)/lib/libsqlite3.so.0: | .venv/.run
	$(MICROMAMBA_CREATE) --prefix $(abspath $(OLD_SQLITE)) sqlite=3.34.0

# Tests the fsspec file system on the oldest fsspec that pyproject.toml allows.
test-old-fsspec: .venv/.dev
	test -d $(OLD_FSSPEC) || $(BIN)/pip install --quiet --disable-pip-version-check --target $(OLD_FSSPEC) \
		$(subst .venv/fsspec-,fsspec==,$(OLD_FSSPEC))
	PYTHONPATH=$(abspath $(OLD_FSSPEC)) $(PYTEST) $(wildcard tests/fronts/test_fsspec*.py)

# Builds the package, installs it on the newest Python, and runs the smoke test there. This target needs micromamba.
# The test runs outside the checkout's root and without `pythonpath`, so that it imports the installed package.
test-newest-python: $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m $(PIP_INSTALL) --root-user-action=ignore '.[fsspec,s3]' universal-pathlib \
		pytest pytest-timeout pytest-trio
	cd $(NEWEST) && env -u PYTHONPATH bin/pytest --noconftest --override-ini pythonpath= $(abspath tests/smoke)

$(NEWEST)/bin/python: | .venv/.run
	$(MICROMAMBA_CREATE) --prefix $(abspath $(NEWEST)) python=$(NEWEST_PYTHON) pip

# Derives the sync and asyncio fronts, and the reference in docs/python.md, from the trio client.
generate: .venv/.dev
	$(BIN)/python -m tools.generate

# Pins each dependency, for every supported Python. Existing pins stay, unless you pass ARGS=--upgrade.
lock: | .venv/bin/python
	@$(BIN)/$(PIP_INSTALL) uv
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 --no-annotate \
		--no-emit-package pip --custom-compile-command 'make lock' --output-file constraints.txt $(ARGS)

# For example: make bench ARGS="--rows writes,reads --systems tdfs,etcd". See ARGS=--help.
bench: .venv/.bench
	@$(BIN)/python -m benchmarks $(ARGS)

bench-reports: .venv/.run
	@for part in release startup transfer tls aio entries files listings bulk copy mount migration slow atomic limits coordinators endurance; do \
		printf '\n## %s\n\n' $$part; $(BIN)/python -m benchmarks $$part $(ARGS) || exit; done

bench-storage: .venv/.run
	@$(BIN)/python -m benchmarks.storage

sim: .venv/.dev
	@$(BIN)/python -m tests.sim $(SEEDS)

sim-replay: .venv/.dev
	@$(BIN)/python -m tests.sim --seed $(SEED) --trace

sim-planted: .venv/.dev
	@$(BIN)/python -m tests.sim.planted

soak: .venv/.dev
	@$(BIN)/python -m tests.real.faults.soak --seconds $(SECONDS)

fuzz: .venv/.dev
	@$(BIN)/$(PIP_INSTALL) --editable '.[fuzz]'
	$(BIN)/python -m tests.fuzz.frames -max_total_time=$(SECONDS)
	$(BIN)/python -m tests.fuzz.syntax -max_total_time=$(SECONDS)
	$(BIN)/python -m tests.fuzz.s3 -max_total_time=$(SECONDS)

# The set-up must not use standard input or output, which belong to the script that is piped into `make run`.
.venv/bin/python:
	@$(PYTHON) -m venv .venv </dev/null >&2

.venv/.run: pyproject.toml constraints.txt | .venv/bin/python
	@echo "Setting up .venv" >&2
	@$(BIN)/$(PIP_INSTALL) --editable '.[s3]' </dev/null >&2
	@touch $@

.venv/.dev: .venv/.run
	@$(BIN)/$(PIP_INSTALL) --editable '.[dev]' </dev/null >&2
	@touch $@

.venv/.bench: .venv/.run
	@$(BIN)/$(PIP_INSTALL) --editable '.[bench]' </dev/null >&2
	@touch $@
