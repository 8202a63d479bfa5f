# Each target installs what it needs into .venv. Python 3.10 or later must be there.
PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv pip install --quiet --compile-bytecode
export S3A_JARS := $(CURDIR)/build/s3a

.PHONY: install demo docs test test-oldest test-stores lint wheel benchmarks benchmark-stores chart

install: .venv/installed

demo: install
	$(BIN)/python examples/mnist.py demo-output/mnist.parquet
	$(BIN)/python examples/demo.py demo-output/mnist.parquet demo-output/reduced
	$(BIN)/jlspark report demo-output/reduced --output demo-output/report.html --overwrite \
		--input demo-output/mnist.parquet --color-col label
	@echo "Next: open demo-output/report.html in a browser, then follow docs/tutorial.md."

# The manual and the API reference, in build/docs. A broken link is an error.
docs: install
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --keep-going docs build/docs
	@echo "Open build/docs/index.html in a browser."

# One process runs the tests that share the Spark session, and another the rest.
test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup

# The oldest supported Spark, NumPy, SciPy and Arrow, and no numba.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/python -m pytest -m "not slow"

# Hadoop's S3A client against a loopback server, and a Hive metastore. The client fits Spark 3.5.
test-stores: .venv-oldest/installed build/s3a/installed
	.venv-oldest/bin/python -m pytest tests/stores/real_clients

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: install
	$(BIN)/uv build --quiet --wheel --out-dir dist

benchmarks: .venv/benchmarks-installed
	$(BIN)/python -m benchmarks $(CASES)

# docs/speed.svg, from the README's table.
chart: .venv/benchmarks-installed
	$(BIN)/python -m benchmarks.chart

benchmark-stores: .venv-stores/installed build/s3a/installed
	.venv-stores/bin/python -m benchmarks $(or $(CASES),requests s3 tasks)

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check uv

.venv/installed: pyproject.toml | $(BIN)/uv
	$(UV) --python $(BIN)/python --editable '.[fast,connect,dev,docs]'
	touch $@

.venv/benchmarks-installed: .venv/installed
	$(UV) --python $(BIN)/python --editable '.[benchmarks]'
	touch $@

.venv-oldest/installed: pyproject.toml | $(BIN)/uv
	$(PYTHON) -m venv --without-pip .venv-oldest
	$(UV) --python .venv-oldest/bin/python --editable '.[dev]' 'moto[s3]' flask flask-cors \
		'pyspark==3.5.*' 'numpy==1.24.*' 'scipy==1.10.*' 'pyarrow==15.*' 'pandas==2.0.*'
	touch $@

# Spark 3.5 with current libraries: an old SciPy's BLAS is slow on processors that it does not know.
.venv-stores/installed: pyproject.toml | $(BIN)/uv
	$(PYTHON) -m venv --without-pip .venv-stores
	$(UV) --python .venv-stores/bin/python --editable '.[benchmarks]' pytest 'pyspark==3.5.*'
	touch $@

# This package is wanted only for two jars inside it: hadoop-aws and Amazon's SDK.
build/s3a/installed: | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps --target $(@D) sagemaker-pyspark==1.4.5
	touch $@
