PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test lint interop

demo: $(VENV)/.runtime
	$(BIN)/tagbridge demo $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 4 --ignore tests/interop $(ARGS)

interop: $(VENV)/.dev
	$(BIN)/pytest -q tests/interop $(ARGS)

# mypy needs the package under its own name, and a checkout may have any.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p $(VENV)/mypy && ln -sfn "$(CURDIR)" $(VENV)/mypy/tagbridge
	cd $(VENV)/mypy && $(BIN)/mypy --config-file tagbridge/pyproject.toml \
		-p tagbridge.address_space -p tagbridge.plugins -p tagbridge.server

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ $(VENV)/.runtime
