PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest

.PHONY: demo test test-oldest lint docs bench

demo: $(VENV)/.base
	$(BIN)/python -m torch_admm demo --out demo

# The tests are tiny, so one process for each core beats one process with all cores.
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile

test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST)

# The oldest supported PyTorch, and none of the extras.
test-oldest: $(OLDEST)/.ready
	OMP_NUM_THREADS=1 $(OLDEST)/bin/python $(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/python -m mkdocs build --strict --quiet

# These variables force old OpenBLAS kernels, which would slow the peers.
bench: $(VENV)/.bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks --device $(DEVICE) $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[fast]"
	touch $@

$(VENV)/.dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[experiments,dev]"
	touch $@ $(VENV)/.base

# The package comes second, as it does for a user, and must leave that PyTorch in place. The rest are the tests' own
# references: a later CVXPY would bring qdldl.
$(OLDEST)/.ready: setup.cfg
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet torch==2.6.0
	$(OLDEST)/bin/python -m pip install --quiet -e . "cvxpy<1.8" hypothesis pytest pytest-xdist safetensors scikit-learn
	$(OLDEST)/bin/python -c "import torch; assert torch.__version__.startswith('2.6.0'), torch.__version__"
	touch $@

# qpth's own requirements pin an old NumPy, which it does not need.
$(VENV)/.bench: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[experiments,bench]"
	$(BIN)/python -m pip install --quiet --no-deps qpth
	touch $@ $(VENV)/.base
