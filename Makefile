# Every target makes the virtual environment, and installs the extras that it needs.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
PYTEST := $(RUN) -m pytest -n auto --dist loadfile
NEWEST_PYTHON ?= python3.13

# Folders of benchmark data: LIBSVM files, the Maros-Mészáros problems as .mat files, and SDPA and
# CBF files.
LIBSVM ?= ../shared/data/libsvm
MAROS ?= ../shared/data/maros_meszaros
CONES ?= ../shared/data/cones
# QUICK=1 runs a sample of the benchmarks. DEVICE, such as cuda or tpu, says where JAX runs them.
QUICK ?=
DEVICE ?=

.PHONY: demo test test-full test-newest lint docs experiments notebooks bench bench-gpu

demo: $(VENV)/.has-demo
	$(RUN) examples/demo.py

test: $(VENV)/.has-test
	$(PYTEST) -m "not full"

# One run with the quick suite, so that the tests of a file share what they compile. Their own
# `jit` takes the code generator that eager solves use, which saves about a third of its time.
test-full: $(VENV)/.has-test
	XLA_FLAGS="$$XLA_FLAGS $$($(RUN) -m tests.compiling)" $(PYTEST)

# The newest JAX does not install on Python 3.11.
test-newest:
	$(MAKE) test PYTHON=$(NEWEST_PYTHON) VENV=.venv-newest

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# Any warning fails it, and so a broken link does.
docs: $(VENV)/.has-docs
	$(RUN) -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs . build/site
	@cp build/site/README.html build/site/index.html
	@echo Open build/site/index.html

experiments: $(VENV)/.has-sklearn $(VENV)/.has-plot
	$(RUN) -m experiments.paper

notebooks: $(VENV)/.has-notebooks
	$(RUN) notebooks/run.py

bench: $(VENV)/.has-bench
	@# adelie asks for NumPy 1, which JAX cannot use, but runs on NumPy 2. Paths can do without it.
	-$(RUN) -m pip install --quiet --disable-pip-version-check --no-deps --only-binary :all: adelie
	$(RUN) -m experiments.bench --libsvm $(LIBSVM) --maros $(MAROS) --cones $(CONES) \
		$(if $(QUICK),--quick) $(if $(DEVICE),--device $(DEVICE))

# A Python that already has JAX is used as it is, so that nothing is fetched. PART names some parts.
bench-gpu:
	@if $(PYTHON) -c 'import jax, optax' 2>/dev/null; then \
		$(PYTHON) -m experiments.gpu $(PART); \
	else \
		$(MAKE) $(VENV)/.has-gpubench && $(RUN) -m experiments.gpu $(PART); \
	fi

$(RUN):
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
