PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin

.PHONY: demo test lint docs bench

demo: $(VENV)/.base
	$(BIN)/python -m torch_admm demo --out demo

# The tests are tiny, so one process for each core beats one process with all cores.
test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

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

# qpth's own requirements pin an old NumPy, which it does not need.
$(VENV)/.bench: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[experiments,bench]"
	$(BIN)/python -m pip install --quiet --no-deps qpth
	touch $@ $(VENV)/.base
