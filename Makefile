PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --progress-bar off --disable-pip-version-check --constraint constraints.txt
# pip compiles what it installs, but not an editable checkout, and Python may be told not to cache either.
COMPILE := $(BIN)/python -m compileall -q nestgrad nestgrad/mainnode/ nestgrad/worker/ nestdata nestcore

.PHONY: demo install test test-deployments lint proto bench clean

demo: install
	@$(BIN)/nestgrad demo

install: $(VENV)/.runtime

test: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup -m 'not deployment' $(ARGS)

# Containers, Kubernetes, SSH, Slurm and the browser.
test-deployments: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup -m deployment $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	@if command -v buf > /dev/null || [ -n "$$TESTS_MAY_NOT_SKIP" ]; then buf lint proto; \
	else echo "skipped: buf lint, since buf is not installed"; fi
	$(BIN)/python proto/generate.py --check

proto: $(VENV)/.dev
	$(BIN)/python proto/generate.py

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf $(VENV) .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("nestgrad needs Python 3.11 or later: make PYTHON=/path/to/python")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	@echo 'Installing nestgrad into $(VENV). The first time, this takes about a minute.'
	$(INSTALL) --editable .
	@$(COMPILE)
	@touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --quiet --editable '.[$*]'
	@$(COMPILE)
	@touch $@ $(VENV)/.runtime
