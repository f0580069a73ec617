# Each target makes the environment that it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/pip install --quiet
# GNPy 3 needs Python 3.11 or 3.12. Elsewhere its tests are skipped, and say so.
EXTRAS = $(shell $(BIN)/python -c 'import sys; print("dev,docs,gnpy" if sys.version_info < (3, 13) else "dev,docs")')

.PHONY: demo test test-slow test-exhaustive lint docs tools

demo: $(VENV)/has-package
	mkdir -p build
	$(BIN)/jaxisrs example design-scl > build/design-scl.toml
	$(BIN)/jaxisrs snr build/design-scl.toml
	$(BIN)/jaxisrs optimize build/design-scl.toml --output build/best.toml

test: $(VENV)/has-tools
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/has-tools
	$(BIN)/pytest -n 2 --dist worksteal -m "slow and not exhaustive"

test-exhaustive: $(VENV)/has-tools
	$(BIN)/pytest -n 2 --dist worksteal -m exhaustive

lint: $(VENV)/has-tools
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: $(VENV)/has-tools
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

tools: $(VENV)/has-tools

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/has-tools: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[$(EXTRAS)]'
	touch $@ $(VENV)/has-package
