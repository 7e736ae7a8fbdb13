PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = -m pytest -q -n 2 --dist loadfile

.PHONY: demo test test-quick lint site docs refresh-docs notebooks refresh-notebooks package gpu-check
.PHONY: test-colab colab-notebook colab-tests test-py311 test-newest

demo: $(VENV)/.base
	$(BIN)/jaxvol demo --out out/demo

test: $(VENV)/.dev
	$(BIN)/python $(PYTEST)

# The default model's main job, and tests of each layer that compile little.
QUICK = tests/cli/test_fit.py::test_demo_writes_results_near_the_truth tests/cli/test_options.py \
        tests/test_layout.py tests/test_notebooks.py tests/_util/test_caching.py tests/data \
        tests/reading/test_read.py tests/realized/test_measures.py tests/simulate \
        tests/kernels/test_recurrence.py tests/inference/test_packing.py tests/forecast/test_har.py \
        tests/report/test_output.py
test-quick: $(VENV)/.dev
	$(BIN)/python $(PYTEST) $(QUICK)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Build the manual and the reference into site/.
site: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

docs: site
	$(BIN)/python scripts/run_examples.py README.md docs/*.md

# Rewrite the worked examples' printed output, and redraw the manual's pictures.
refresh-docs: $(VENV)/.dev
	$(BIN)/python scripts/refresh_docs.py

notebooks: $(VENV)/.dev
	$(BIN)/python scripts/run_examples.py notebooks/*.ipynb

# Store the notebooks' outputs in them.
refresh-notebooks: $(VENV)/.dev
	$(BIN)/python scripts/refresh_notebooks.py notebooks/*.ipynb

# Compile every model for a T4, on a machine with or without a GPU. The compiler takes 600 MB.
gpu-check: $(VENV)/cuda/.installed
	PYTHONPATH=$(VENV)/cuda $(BIN)/python scripts/gpu_check.py

$(VENV)/cuda/.installed: $(VENV)/.base
	version=$$($(BIN)/python -c 'import jaxlib.version as v; print(v.__version__)') && \
	$(BIN)/python -m pip install -q --no-deps --upgrade --target $(VENV)/cuda \
	    jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version \
	    nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
	touch $@

# Build dist/, then install from each of SOURCES into a new environment and run the main job.
SOURCES ?= wheel sdist git
package: $(VENV)/.dev
	$(BIN)/python scripts/check_package.py $(SOURCES)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "jaxvol needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@ $(VENV)/.base

# The supported stacks. Name another interpreter with, say, make test-colab PY313=/path.
PY311 ?= python3.11
PY313 ?= python3.13

# Each of COLAB names a file of pins in scripts/colab. The two steps can also be made alone.
COLAB ?= jax-0.7 jax-0.11
NOTEBOOKS ?= $(sort $(wildcard notebooks/*.ipynb))

test-colab: colab-notebook
	$(MAKE) colab-tests

colab-notebook: $(COLAB:%=colab-notebook-%)
colab-tests: $(COLAB:%=colab-tests-%)

colab-notebook-%:
	$(PY313) -m venv --clear .venv-colab-$*
	.venv-colab-$*/bin/python -m pip install -q --no-deps --no-compile -r scripts/colab/$*.txt
	.venv-colab-$*/bin/python scripts/colab/check_install.py $(NOTEBOOKS)

colab-tests-%:
	.venv-colab-$*/bin/python -m pip install -q -c scripts/colab/$*.txt -e '.[test]'
	.venv-colab-$*/bin/python $(PYTEST)

test-py311:
	$(MAKE) test PYTHON=$(PY311) VENV=.venv-py311

test-newest:
	$(PY313) -m venv .venv-newest
	.venv-newest/bin/python -m pip install -q --upgrade --upgrade-strategy eager -e '.[test]'
	.venv-newest/bin/python $(PYTEST)
