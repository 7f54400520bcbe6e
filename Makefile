PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
SOURCES := pyproject.toml $(shell find jaxest problems -name __pycache__ -prune -o -print)
# Many tests start Python anew, which is slow without its byte code.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test test-use test-slow test-lowest search lint docs notebooks bench

demo: $(VENV)/installed
	$(BIN)/jaxest run ccix

test: $(VENV)/installed-dev
	$(PYTEST) $(ARGS)

test-use: $(VENV)/installed-dev
	$(PYTEST) -m '(installed or examples or verbs or laws or servers) and not slow'
	JAXEST_SCALAR_CODE=0 $(PYTEST) -m verbs

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m slow $(ARGS)

test-lowest: $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet uv
	rm -rf build/lib
	$(BIN)/uv venv --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --python build/lowest --resolution lowest-direct --extra test -r pyproject.toml .
	$(subst $(VENV),build/lowest,$(PYTEST)) $(ARGS)

MINUTES ?= 60
search: $(VENV)/installed-dev
	$(BIN)/python tests/laws/search.py $(MINUTES) $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build

notebooks: $(VENV)/installed-notebooks
	$(BIN)/jupyter-execute --inplace --timeout=180 notebooks/*.ipynb

bench: $(VENV)/installed-peers
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxest needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# Everything runs on an installed copy, as users' programs do. setuptools would pack whatever an
# earlier build has left in build/lib.
$(VENV)/installed: $(SOURCES) | $(VENV)/pyvenv.cfg
	rm -rf build/lib
	$(BIN)/python -m pip install --quiet .
	touch $@

$(VENV)/installed-%: $(SOURCES) | $(VENV)/pyvenv.cfg
	rm -rf build/lib
	$(BIN)/python -m pip install --quiet --no-compile '.[$*]'
	touch $@
