PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WHILE := @$(PYTHON) scripts/heartbeat.py
INSTALL := $(WHILE) 'installing into $(VENV), which takes some minutes the first time' \
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run test test-slow lint docs bench

run: $(VENV)/.base
	$(BIN)/python train.py +task=bell_steer $(ARGS)

test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile $(ARGS)

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -m slow $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy dbctrl

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(WHILE) 'making $(VENV)' $(PYTHON) -m venv $(VENV)

# A stamp for each set of extras, so that each is installed once.
$(VENV)/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

$(VENV)/.test $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	@touch $@ $(VENV)/.base
