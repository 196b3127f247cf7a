PYTHON ?= python3
VENV ?= .venv
# Further requirements for the environment, such as "jax==0.8.0".
PIN ?=
# Compiling for each small design is most of the tests' time, so by default it is hasty.
# TEST_XLA_FLAGS= tests the machine code that users get.
TEST_XLA_FLAGS ?= --xla_backend_optimization_level=0 $(call if_known,--xla_cpu_use_fusion_emitters=false)
# XLA aborts on a flag that its version does not have.
if_known = $(shell XLA_FLAGS=$1 $(BIN)/python -c "import jax; jax.devices('cpu')" 2>/dev/null && echo $1)
# Folders or files to test, if not all.
TESTS ?=
BIN := $(VENV)/bin
# The accelerators' compilers get an environment of their own, so that nothing else loads them.
COMPILERS ?= build/compilers

.PHONY: demo test lint docs notebooks bench calibration accelerators
.PRECIOUS: $(VENV)/%.installed

demo: $(VENV)/plot.installed
	$(BIN)/jaxanova demo

test: $(VENV)/test.installed
	$(BIN)/python -m compileall -q jaxanova
	XLA_FLAGS="$(TEST_XLA_FLAGS)" $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(TESTS)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/dev.installed
	$(BIN)/sphinx-build -q -W --keep-going -E docs build/docs

# NOTEBOOK_FLAGS=--inplace saves the new outputs.
notebooks: $(VENV)/dev.installed
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute $(NOTEBOOK_FLAGS) notebooks/*.ipynb

bench: $(VENV)/bench.installed
	$(BIN)/python benchmarks/run.py

calibration: $(VENV)/test.installed
	for script in benchmarks/calibrate_*.py; do $(BIN)/python $$script || exit 1; done

# Linux on x86-64 only. unshare takes the network away; all but root need a user namespace for that.
accelerators: $(COMPILERS)/installed
	unshare --net $$(unshare --net true 2>/dev/null || echo --map-root-user) \
	  $(COMPILERS)/bin/python accelerators/run.py

$(COMPILERS)/installed: pyproject.toml accelerators/requirements.txt
	$(PYTHON) -m venv $(COMPILERS)
	$(COMPILERS)/bin/python -m pip install -q -e . -r accelerators/requirements.txt
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]" $(PIN)
	touch $@
