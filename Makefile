VENV ?= .venv
PYTHON = $(VENV)/bin/python

.PHONY: install train test lint docs site bench quality

PIP = $(PYTHON) -m pip install --quiet --constraint constraints.txt --editable

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	python3 -m venv $(VENV)
	$(PIP) .
	touch $@

# Everything that the tests and the benchmarks need.
$(VENV)/.all: $(VENV)/.installed
	$(PIP) ".[dev,bench,docs,examples,minari,onnx,parquet,ray]"
	touch $@

train: install
	$(PYTHON) train.py

test: $(VENV)/.all
	$(PYTHON) -m pytest --numprocesses 2

lint: $(VENV)/.all
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

docs: $(VENV)/.all
	$(PYTHON) -m mkdocs serve

site: $(VENV)/.all
	$(PYTHON) -m mkdocs build

bench: $(VENV)/.all
	$(PYTHON) -m benchmarks.loss_speed
	$(PYTHON) -m benchmarks.online_speed
	$(PYTHON) -m benchmarks.continuous --parts speed
	$(PYTHON) -m benchmarks.finance --parts speed
	$(PYTHON) -m benchmarks.workers_speed
	$(PYTHON) -m benchmarks.table_speed
	$(PYTHON) -m benchmarks.table_quality --parts time
	$(PYTHON) -m benchmarks.dp_speed
	$(PYTHON) -m benchmarks.scaling
	$(PYTHON) -m benchmarks.release_speed
	$(PYTHON) -m benchmarks.measuring_speed

quality: $(VENV)/.all
	$(PYTHON) -m benchmarks.checks
	$(PYTHON) -m benchmarks.finance --parts quality warm
	$(PYTHON) -m benchmarks.desks
	$(PYTHON) -m benchmarks.disguises
	$(PYTHON) -m benchmarks.effort_hint
	$(PYTHON) -m benchmarks.histories
	$(PYTHON) -m benchmarks.untuned
	$(PYTHON) -m benchmarks.limit_coverage
	$(PYTHON) -m benchmarks.table_quality
	$(PYTHON) -m benchmarks.online_quality
	$(PYTHON) -m benchmarks.outside
	$(PYTHON) -m benchmarks.continuous --parts quality
	$(PYTHON) -m benchmarks.cvar_quality
	$(PYTHON) -m benchmarks.log_quality
	$(PYTHON) -m benchmarks.bound_coverage
	$(PYTHON) -m benchmarks.kills
