PYTHON ?= python3
BIN := .venv/bin

# Many containers set this. Every process that a test starts would then compile SciPy's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint docs notebooks interface

demo: .venv/installed
	$(BIN)/eitkit demo

test: .venv/installed-test
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 -m "not slow"

test-slow: .venv/installed-autodiff
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 -m slow

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site lands in docs/_build/html. The gallery runs only the examples that have changed.
docs: .venv/installed-docs
	rm -rf docs/api
	$(BIN)/sphinx-build --fail-on-warning --keep-going --fresh-env --quiet docs docs/_build/html

# At full size, with the outputs written into the notebooks.
notebooks: .venv/installed-test
	$(BIN)/jupyter-execute --inplace --timeout=-1 notebooks/*.ipynb

interface: .venv/installed-test
	$(BIN)/python tests/test_interface.py

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Most of these packages' modules are never imported, so they are not compiled beforehand.
.venv/installed-test: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test,lint]"
	touch $@ .venv/installed

.venv/installed-docs: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ .venv/installed

# On Linux, PyPI's PyTorch brings several GB of CUDA. Offer pip a CPU build of this version, as
# pytorch.org describes.
.venv/installed-autodiff: .venv/installed-test
	$(BIN)/python -m pip install --quiet --editable ".[jax,torch]" "torch==2.13.0"
	touch $@
