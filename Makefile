PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs test lint scenarios fuzz reader-limits benchmark lab-faults lab-intervals

demo: $(VENV)/.installed
	$(BIN)/lineid-lab demo
	$(BIN)/python -m pp_lineid.demo

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict
	@echo "The manual is in site/. To read it with search: $(BIN)/mkdocs serve"

test: lint
	$(BIN)/pytest -q -n 2

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.installed-dev
	$(BIN)/python -m tests.benchmarks

scenarios: $(VENV)/.installed-dev
	$(BIN)/python -m tests.estimator.sweep

lab-faults: $(VENV)/.installed-dev
	$(BIN)/python -m tests.lab.outside.sweep

lab-intervals: $(VENV)/.installed-dev
	$(BIN)/python -m tests.lab.outside.intervals

fuzz: $(VENV)/.installed-dev
	$(BIN)/python -m tests.files.fuzz

reader-limits: $(VENV)/.installed-dev
	$(BIN)/python -m tests.files.sizes

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@ $(VENV)/.installed
