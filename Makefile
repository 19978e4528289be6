# The system's Python comes first: it is built with optimisations that pyenv's leaves out by default.
PYTHON ?= $(shell /usr/bin/python3.11 -c 'import ensurepip' 2>/dev/null && echo /usr/bin/python3.11 || command -v python3.11 || command -v python3)
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test lint test-manual test-install test-windows test-lowest bench simulate fuzz

install: $(INSTALLED)

$(INSTALLED): pyproject.toml setup.py constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	$(BIN)/python -m compileall -q imputeflow flows tasks
	$(BIN)/imputeflow compile
	touch $@

demo: $(INSTALLED)
	$(BIN)/imputeflow demo

# Compiled first, for the many processes that the tests start, even where Python is told to write no bytecode.
test: $(INSTALLED)
	$(BIN)/python -m compileall -q imputeflow flows tasks
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# mypy and import-linter look for a package's parts inside its folder, so they get links that git ignores.
lint: $(INSTALLED)
	for folder in flows tasks; do test -e imputeflow/$$folder || ln -s ../$$folder imputeflow/$$folder; done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-manual: $(INSTALLED)
	$(BIN)/pytest -q -rs -n 2 -m manual tests/test_manual.py

test-install:
	.ci/check-install

test-windows: $(INSTALLED)
	.ci/check-windows

test-lowest:
	.ci/check-lowest -n 2 --dist loadfile --no-loadscope-reorder

# Debian's r-cran-mice, r-cran-smcfcs, r-cran-jomo, r-cran-nnet and libopenblas0-pthread give the R peer.
bench: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[bench]"
	for name in small_script peers declared scaling analysis_speed survey_speed propensity fits trial_speed binary_visits estimands events exporting reading limits compare tracked_demo tracked_million dashboard; do \
		$(BIN)/python -m benchmarks.$$name || exit; done

simulate: $(INSTALLED)
	for path in simulations/*.py; do $(BIN)/python -m simulations.$$(basename $$path .py) || exit; done
	$(BIN)/python -m simulations.theses

fuzz: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[fuzz]"
	for name in formula expression row_condition delimited plan ledger; do $(BIN)/python -m fuzz $$name -max_total_time=600 || exit; done
