PYTHON ?= python3
BIN := .venv/bin
# Tests start many processes, each of which would compile the source again under PYTHONDONTWRITEBYTECODE.
BYTECODE := $(BIN)/python -m compileall -q rdsim kernels
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal $(if $(ALL),--all)

.PHONY: demo test test-slow test-cuda docs pictures figures bench

demo: .venv/installed
	mkdir -p output
	$(BIN)/rdsim run bd-cross -o output/spots.zarr --animate output/spots.gif --overwrite

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BYTECODE)
	$(PYTEST) -m "not slow and not cuda"

# The tests of the browser and of clang say so and skip where those are not installed.
test-slow: .venv/installed-dev
	$(BYTECODE)
	$(PYTEST) -m slow

# This needs no GPU. With ALL=1, every program is compiled for every card, with both toolkits.
test-cuda: .venv/installed-dev
	$(BIN)/python -m tests.cuda.environments $(if $(ALL),--all)

docs: .venv/installed-dev
	$(BIN)/sphinx-build -q --fail-on-warning -d output/.doctrees docs output/manual

pictures: .venv/installed-dev
	$(BIN)/python -m docs._scripts.draw $(ONLY)

figures: .venv/installed
	$(BIN)/python -m experiments

bench: .venv-bench/installed
	.venv-bench/bin/python -m experiments.benchmarks $(ONLY)

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

# uv fetches and byte-compiles this longer list in parallel.
.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q uv
	$(BIN)/uv pip install -q --compile-bytecode --python $(BIN)/python -e '.[dev]'
	touch .venv/installed $@

# The peers pin their own NumPy and SciPy, so they get an environment of their own.
.venv-bench/installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install -q -e '.[bench]'
	touch $@
