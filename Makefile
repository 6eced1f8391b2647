# Every target sets up its own virtual environment; only Python 3.11+ and make are needed.
#   make test PYTHON=python3.13 VENV=.venv-3.13

PYTHON ?= python3
VENV ?= .venv
MODEL ?= models/cbpp.toml
PYTEST_ARGS ?= -n auto --maxprocesses 4 --dist loadfile
BENCH_ARGS ?=
CASE_ARGS ?=
PAGES ?=

USER_EXTRAS := examples excel cluster parquet stats
BIN := $(VENV)/bin
# An environment is rebuilt when PYTHON names another version than it was made with.
VERSION := $(shell "$(PYTHON)" -c "import sys; print('%d.%d' % sys.version_info[:2])")
CREATED := $(VENV)/.python-$(VERSION)

.PHONY: demo test test-lowest lowest lint docs examples case-studies bench bench-survival scaling setup

demo: $(VENV)/.installed-examples
	$(BIN)/bayesmix run $(MODEL) --out output/demo

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest $(PYTEST_ARGS)

# The same tests on the oldest releases that pyproject.toml allows, in an environment of their own.
test-lowest:
	$(MAKE) lowest VENV=.venv-lowest-$(VERSION)

lowest: $(VENV)/.lowest
	$(BIN)/python -m pytest $(PYTEST_ARGS)

# What users install is pinned low. The test tools are the newest that fit.
$(VENV)/.lowest: pyproject.toml $(CREATED)
	$(BIN)/uv pip compile --quiet --python $(BIN)/python --resolution lowest-direct \
		--only-binary :all: $(USER_EXTRAS:%=--extra %) pyproject.toml > $(VENV)/lowest.txt
	$(BIN)/uv pip install --quiet --python $(BIN)/python --constraint $(VENV)/lowest.txt \
		--editable ".[dev]"
	@touch $@

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/python -m zensical build --clean --strict

# Runs the manual's examples, and writes their output and pictures into the pages.
examples: $(VENV)/.installed-dev
	$(BIN)/python -m docs.tools.examples $(PAGES)

# The notebooks get an installed copy of the package, as a user has, and not the checkout.
case-studies: $(VENV)/.installed-notebooks $(VENV)/package
	PYTHONPATH="$(abspath $(VENV)/package)" $(BIN)/python case_studies/run.py $(CASE_ARGS)

$(VENV)/package: pyproject.toml $(shell find bayesmix -type f ! -path '*/__pycache__/*') $(CREATED)
	rm -rf $@
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --target $@ .

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.compare $(BENCH_ARGS)

bench-survival: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.survival $(BENCH_ARGS)

scaling: $(VENV)/.installed-examples
	$(BIN)/python -m benchmarks.scaling $(BENCH_ARGS)

setup: $(VENV)/.installed-dev

$(CREATED):
	@"$(PYTHON)" -c "import sys; sys.exit(sys.version_info < (3, 11))" || \
		{ echo "bayesmix needs Python 3.11 or later: make PYTHON=python3.13 ..."; exit 1; }
	@test -f $(VENV)/pyvenv.cfg || test -z "$$(ls -A $(VENV) 2>/dev/null)" || \
		{ echo "$(VENV) holds something other than a virtual environment."; exit 1; }
	"$(PYTHON)" -m venv --clear $(VENV)
	-$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	@touch $@

# uv is only a short cut: pip does the same job where uv is missing or fails.
$(VENV)/.installed-%: pyproject.toml $(CREATED)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$*]" || \
		$(BIN)/python -m pip install --editable ".[$*]"
	@touch $@
