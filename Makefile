PYTHON ?= python3
CONFIG ?= config/demo.toml
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable
# Tests of the running daemon mostly wait, so three processes suit two cores.
PYTEST := pytest --numprocesses 3 --dist worksteal
RATES_50 := 10 25 50
RATES_60 := 10 12 15 20 30 60

.PHONY: run test test-slow test-lowest test-systemd lint comply faults grids weeks bench soak fuzz

run: .venv/installed
	$(BIN)/pmud run $(CONFIG)

# Compiling first saves each test process from doing so.
test: .venv/installed-dev
	$(BIN)/python -m pmud.daemon.compiling
	$(BIN)/$(PYTEST) -m "not slow"

test-slow: .venv/installed-dev
	$(BIN)/python -m pmud.daemon.compiling
	$(BIN)/$(PYTEST) -m slow

# All the tests on the lowest versions that pyproject.toml allows.
test-lowest: export NUMBA_CACHE_DIR := $(CURDIR)/build/lowest/numba
test-lowest:
	$(PYTHON) -m venv build/lowest
	sed '/^\[build-system\]/,/^$$/d' pyproject.toml | grep -oE '[a-z0-9-]+>=[0-9.]+' | sed 's/>=/==/' > build/lowest/versions.txt
	build/lowest/bin/pip install --quiet --constraint build/lowest/versions.txt --editable '.[dev]'
	build/lowest/bin/python -m pmud.daemon.compiling
	build/lowest/bin/$(PYTEST)

lint: .venv/installed-dev node_modules/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	node_modules/.bin/biome check --error-on-warnings
	node_modules/.bin/tsc

# Both classes at every required rate. The reports go to build/.
comply: .venv/installed-dev
	mkdir -p build
	set -e; for class in P M; do \
	  for grid in $(RATES_50:%=50:%) $(RATES_60:%=60:%); do \
	    $(BIN)/pmud comply --class $$class --nominal-hz $${grid%:*} --rate $${grid#*:} \
	      --html build/$$class-$${grid%:*}hz-$${grid#*:}.html; \
	  done; \
	done

# Ten thousand schedules of random faults in devices and the disk, as many in ADCs, and a thousand as the console shows them.
faults: .venv/installed-dev
	$(BIN)/python -m tests.faults --console --count 1000
	$(BIN)/python -m tests.faults --site
	$(BIN)/python -m tests.faults

# docs/deployment.md, followed in a Debian guest under real systemd. It needs root, debootstrap and systemd-nspawn.
test-systemd: .venv/installed-dev
	$(BIN)/pytest tests/systemd/guest_checks.py

# Five thousand random grids beside plain SAC, and as many beside their clean twins.
grids: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.grids

# Four whole weeks of waveforms, through the power quality meter, the store and the report.
weeks: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.weeks

bench: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.estimator $(if $(SYNCHROPMU),--synchropmu $(SYNCHROPMU))
	$(BIN)/python -m benchmarks.rocof $(if $(SYNCHROPMU),--synchropmu $(SYNCHROPMU))
	$(BIN)/python -m benchmarks.frames
	$(BIN)/python -m benchmarks.recording
	$(BIN)/python -m benchmarks.export
	$(BIN)/python -m benchmarks.influx
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.modes
	$(BIN)/python -m benchmarks.concentrator
	$(BIN)/python -m benchmarks.history
	$(BIN)/pip install --quiet pqopen-lib==0.10.5
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.load
	$(BIN)/python -m benchmarks.latency

soak: .venv/installed-dev
	$(BIN)/python -m benchmarks.soak

fuzz: .venv/installed-dev
	$(BIN)/pip install --quiet atheris
	$(BIN)/python -m benchmarks.fuzz

# Only the lint needs Node.
node_modules/installed: package.json
	npm install --no-package-lock --no-audit --no-fund --ignore-scripts
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[plot]'
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch $@ .venv/installed
