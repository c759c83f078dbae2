# Each target sets up what it needs in .venv. Only Python 3.11 to 3.14 and make are required.

VENV ?= .venv
BIN := $(VENV)/bin
# constraints.txt has wheels for these only.
PYTHONS := 3.11 3.12 3.13 3.14
PYTHON ?= $(shell for name in python3 $(PYTHONS:%=python%) python; do \
	$$name --version 2>/dev/null | grep -qF $(PYTHONS:%=-e ' %.') && echo $$name && break; done)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: help demo serve test lint lint-rules lint-format lint-types lint-imports dev kernels clean

help: ## List these targets
	@sed -n 's/^\([a-z]*\):.*## /make \1|/p' Makefile | awk -F'|' '{printf "%-14s%s\n", $$1, $$2}'

demo: $(VENV)/.run ## Synchronise and decode nine users through a real server
	@$(BIN)/adaf demo

serve: $(VENV)/.run ## Run the service and its console on this machine
	@$(BIN)/adaf serve

test: kernels ## Run the tests; ARGS go to pytest
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal $(ARGS)

lint: lint-rules lint-format lint-types lint-imports ## Check style, types and import layers

lint-rules: dev
	$(BIN)/ruff check .

lint-format: dev
	$(BIN)/ruff format --check .

lint-types: dev
	$(BIN)/mypy

lint-imports: dev
	$(BIN)/lint-imports

dev: $(VENV)/.dev ## Install the project with every extra and the development tools

# Compiled once here, or every test worker would compile them.
kernels: dev
	$(BIN)/python -c 'from adaf.simulation.warmup import warm_kernels; warm_kernels()'

clean: ## Remove the environment and the tools' caches; stored cells stay
	rm -rf $(VENV) build dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache

$(VENV)/.made:
	@test -n "$(PYTHON)" || { echo "No Python of $(PYTHONS) was found; name one with PYTHON=..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.run: pyproject.toml constraints.txt $(VENV)/.made
	@echo "Installing adaf into $(VENV); the first time takes a minute or two."
	$(INSTALL) --editable '.[captures,plot]'
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt $(VENV)/.made
	@echo "Installing adaf and its development tools into $(VENV); the first time takes a few minutes."
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.run
