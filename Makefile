PYTHON ?= python3
VENV ?= .venv
INSTALL ?= $(VENV)/bin/pip install --quiet
# One more than the cores, since many tests wait for workers or a batch system.
PROCESSES ?= $(shell $(PYTHON) -c 'import os; print(min((os.cpu_count() or 1) + 1, 4))')
SOURCES := pyproject.toml CMakeLists.txt $(wildcard kernels/*.h kernels/cpu/* kernels/cuda/*)

SELECT ?= not slow

.PHONY: demo test test-all lint

demo: $(VENV)/.installed
	$(VENV)/bin/gpuargo demo --out demo-run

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

# EXTRAS=,cuda13,bench also runs the tests that need CuPy, dask-cuda, GPBoost or argopy.
$(VENV)/.installed-test: $(SOURCES) | $(VENV)/bin/python
	$(INSTALL) --editable '.[test$(EXTRAS)]'
	touch $@ $(VENV)/.installed
