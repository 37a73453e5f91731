VENV ?= .venv
PYTHON = $(VENV)/bin/python

.PHONY: install train test lint bench quality

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	python3 -m venv $(VENV)
	$(PYTHON) -m pip install --quiet --constraint constraints.txt --editable ".[dev,bench,ray]"
	touch $@

train: install
	$(PYTHON) train.py

test: install
	$(PYTHON) -m pytest --numprocesses 2

lint: install
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

bench: install
	$(PYTHON) -m benchmarks.loss_speed
	$(PYTHON) -m benchmarks.online_speed
	$(PYTHON) -m benchmarks.table_speed
	$(PYTHON) -m benchmarks.dp_speed
	$(PYTHON) -m benchmarks.scaling

quality: install
	$(PYTHON) -m benchmarks.table_quality
	$(PYTHON) -m benchmarks.online_quality
	$(PYTHON) -m benchmarks.kills
