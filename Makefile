PYTHON ?= python3
BIN := .venv/bin
# The pins are for the Python that they were tested with. Others get the newest that fit.
PINS := $(shell $(PYTHON) -c "import sys; print('-c constraints.txt' * (sys.version_info[:2] == (3, 11)))")

.PHONY: demo test lint study bench size

demo: .venv/.base
	@$(BIN)/pslb demo

test: .venv/.dev
	$(BIN)/pytest -q -n 5 --dist loadfile --no-loadscope-reorder

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/kubernetes-validate --strict --quiet deploy/kubernetes/workers.yml
	$(BIN)/hadolint deploy/Dockerfile

study: .venv/.dev
	@$(BIN)/pip install --quiet $(PINS) --editable '.[study]'
	@$(BIN)/python -m benchmarks.study

bench: .venv/.dev
	@$(BIN)/python -m benchmarks.speed $(if $(BESIDE),--beside $(BESIDE))

size: .venv/.dev
	@$(BIN)/python -m benchmarks.size

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet $(PINS) --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet $(PINS) --editable '.[dev]'
	@touch $@ .venv/.base
