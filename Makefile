PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = -m pytest -q -n 2 --dist loadfile

.PHONY: demo test lint docs notebooks package test-colab test-py311 test-newest

demo: $(VENV)/.base
	$(BIN)/jaxvol demo --out out/demo

test: $(VENV)/.dev
	$(BIN)/python $(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/python scripts/api_reference.py --check
	$(BIN)/python scripts/run_examples.py README.md docs/*.md

notebooks: $(VENV)/.dev
	$(BIN)/python scripts/run_examples.py notebooks/*.ipynb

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

# The three supported stacks. Name another interpreter with, say, make test-colab PY312=/path.
PY311 ?= python3.11
PY312 ?= python3.12
PY313 ?= python3.13
COLAB = jax==0.7.2 jaxlib==0.7.2 blackjax==1.3 arviz==0.22.0 optax==0.2.8 \
        pandas==2.2.3 numpy==2.1.3 scipy==1.16.3 pyarrow==18.1.0

test-colab:
	$(PY312) -m venv .venv-colab
	.venv-colab/bin/python -m pip install -q $(COLAB)
	.venv-colab/bin/python -m pip install -q -e '.[test]'
	@for pin in $(COLAB); do .venv-colab/bin/python -m pip list --format=freeze | grep -x $$pin >/dev/null \
		|| { echo "Installing jaxvol replaced $$pin"; exit 1; }; done
	.venv-colab/bin/python $(PYTEST)

test-py311:
	$(MAKE) test PYTHON=$(PY311) VENV=.venv-py311

test-newest:
	$(PY313) -m venv .venv-newest
	.venv-newest/bin/python -m pip install -q --upgrade --upgrade-strategy eager -e '.[test]'
	.venv-newest/bin/python $(PYTEST)
