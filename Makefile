PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest
# tomobar declares cupy, which needs CUDA and which its CPU path does not use.
TOMOBAR := --no-deps tomobar==2026.2.0.0
# The tests are small, so a process for each core is faster than threads.
PARALLEL := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
WORKERS := --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-oldest gpu-check lint

demo: .venv/.installed
	$(BIN)/ctrecon demo --out demo --overwrite

test: .venv/.installed-dev
	$(PARALLEL) $(BIN)/pytest $(WORKERS)

test-oldest: $(OLDEST)/.installed
	$(PARALLEL) $(OLDEST)/bin/pytest $(WORKERS)

gpu-check: .venv/.installed-dev
	$(BIN)/python benchmarks/gpu_check.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/pip install --quiet $(TOMOBAR)
	touch $@

# Each "name>=version" of [project] becomes "name==version", so a bound must name a real release.
$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	sed '1,/^\[project\]/d' $< | grep -oE '[A-Za-z0-9-]+>=[0-9.]+' | tr '>' = >$(OLDEST)/bounds.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/bounds.txt --editable '.[dev]'
	$(OLDEST)/bin/pip install --quiet $(TOMOBAR)
	touch $@
