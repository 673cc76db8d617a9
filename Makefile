PYTHON ?= python3
VENV ?= .venv
INSTALL ?= $(VENV)/bin/pip install --quiet
# One more than the cores, since many tests wait for workers or a batch system.
PROCESSES ?= $(shell $(PYTHON) -c 'import os; print(min((os.cpu_count() or 1) + 1, 4))')
SOURCES := pyproject.toml CMakeLists.txt $(wildcard kernels/*.h kernels/cpu/* kernels/cuda/*)

SELECT ?= not slow

.PHONY: demo docs test test-all lint

demo: $(VENV)/.installed
	$(VENV)/bin/gpuargo demo --out demo-run

# The gallery's scripts and the reference's examples run in examples/, on a demo run of their own.
docs: $(VENV)/.installed-docs
	rm -rf build/site docs/gallery examples/*-run
	$(VENV)/bin/gpuargo demo --out examples/demo-run
	cd examples && $(abspath $(VENV))/bin/python -m doctest ../docs/reference.md
	$(VENV)/bin/sphinx-build --fail-on-warning --quiet docs build/site
	@echo "Site: build/site/index.html"

# The tests start many processes, which would each compile every import anew without the bytecode cache.
test: $(VENV)/.installed-test
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(VENV)/bin/pytest -m "$(SELECT)" \
		--numprocesses=$(PROCESSES) --dist=loadfile --no-loadscope-reorder

test-all: SELECT =
test-all: test

lint: $(VENV)/.installed-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(SOURCES) | $(VENV)/bin/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-docs: $(SOURCES) | $(VENV)/bin/python
	$(INSTALL) --editable '.[docs]'
	touch $@ $(VENV)/.installed

# EXTRAS=,cuda13,bench also runs the tests that need CuPy, dask-cuda, GPBoost or argopy.
$(VENV)/.installed-test: $(SOURCES) | $(VENV)/bin/python
	$(INSTALL) --editable '.[test$(EXTRAS)]'
	touch $@ $(VENV)/.installed
