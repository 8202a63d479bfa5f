# Each target installs what it needs into .venv. Python 3.10 or later must be there.
PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv pip install --quiet --compile-bytecode

.PHONY: install demo test test-oldest lint wheel benchmarks

install: .venv/installed

demo: install
	$(BIN)/python examples/mnist.py demo-output/mnist.parquet
	$(BIN)/python examples/demo.py demo-output/mnist.parquet demo-output/reduced
	$(BIN)/jlspark report demo-output/reduced --output demo-output/report.html --overwrite

test: install
	$(BIN)/python -m pytest

# The oldest supported Spark, NumPy, SciPy and Arrow, and no numba.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/python -m pytest -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: install
	$(BIN)/uv build --quiet --wheel --out-dir dist

benchmarks: install
	$(UV) --python $(BIN)/python --editable '.[benchmarks]'
	$(BIN)/python -m benchmarks $(CASES)

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check uv

.venv/installed: pyproject.toml | $(BIN)/uv
	$(UV) --python $(BIN)/python --editable '.[fast,connect,dev]'
	touch $@

.venv-oldest/installed: pyproject.toml | $(BIN)/uv
	$(PYTHON) -m venv --without-pip .venv-oldest
	$(UV) --python .venv-oldest/bin/python --editable '.[dev]' \
		'pyspark==3.5.*' 'numpy==1.24.*' 'scipy==1.10.*' 'pyarrow==15.*' 'pandas==2.0.*'
	touch $@
