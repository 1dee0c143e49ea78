# Each target sets up what it needs in $(VENV), and writes only there and under $(OUT).

PYTHON ?= python3
VENV ?= .venv
OUT := .out
BIN := $(abspath $(VENV))/bin
RANKS ?= 2 3 4 6
WORKERS ?= 2
# The longest come first, so that the workers end together.
PAPERS := durrett_levin seri_shnerb neuhauser_pacala caswell_etter cantrell_cosner
FINDINGS := ring_lifetimes critical_alpha hawk_border

export PATH := $(BIN):$(PATH)

# Without bytecode, every process that the tests start would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable
# Without a wheel, pip would try to compile these, and end in a compiler's error.
WHEELS := --only-binary h5py,llvmlite,matplotlib,mpi4py,mpich,numba,numpy,pillow,pydantic-core,rasterio,scipy
NOT_INSTALLED = { echo "hpcsim did not install under $$($(BIN)/python -V). If pip found no matching \
	distribution, that library has no wheel for this Python or this machine yet. Remove $(VENV), \
	and try an earlier Python, from 3.11 on: make PYTHON=python3.13 $(MAKECMDGOALS)"; exit 1; }
# Quicker than pip's own compiling: on all cores, and without the libraries' test suites.
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/tests/' $(VENV)/lib hpcsim || true
PYTEST := $(BIN)/python -m pytest
# Waiting ranks give up their core, so there may be more ranks than cores.
MPIEXEC := MPIR_CVAR_ENABLE_HEAVY_YIELD=1 $(BIN)/mpiexec

.DEFAULT_GOAL := help
.NOTPARALLEL:
.PHONY: help setup demo test test-serial test-mpi test-slow test-indices test-indices-short test-install lint validate bench papers findings clean

help: ## list these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-20s%s\n", $$1, $$2}' $(MAKEFILE_LIST)

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "hpcsim needs Python 3.11 or newer: make PYTHON=/path/to/python ..."; exit 1; }
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.has-mpich: pyproject.toml | $(VENV)/pyvenv.cfg
	@echo "Installing hpcsim in $(VENV)"
	@$(INSTALL) ".[mpich]" $(WHEELS) || $(NOT_INSTALLED)
	@$(COMPILE)
	@touch $@

$(VENV)/.has-test: pyproject.toml | $(VENV)/pyvenv.cfg
	@echo "Installing hpcsim and the test tools in $(VENV)"
	@$(INSTALL) ".[mpich,test]" $(WHEELS) || $(NOT_INSTALLED)
	@$(COMPILE)
	@touch $@ $(VENV)/.has-mpich

$(VENV)/.has-bench: pyproject.toml | setup
	$(INSTALL) ".[bench]" && touch $@ || echo "The peers did not install, and will be skipped."

setup: $(VENV)/.has-test ## install hpcsim, MPI and the test tools

demo: $(VENV)/.has-mpich ## run hawk-dove on two ranks, and draw .out/demo.png
	@mkdir -p $(OUT)
	$(MPIEXEC) -n 2 $(BIN)/hpcsim run hawk-dove --set run.method=split -o $(OUT)/demo.h5 --force
	$(BIN)/hpcsim plot $(OUT)/demo.h5 -o $(OUT)/demo.png --force

test: RANKS = 2 3
test: test-serial test-mpi ## the tests, on one process and then on real ranks

test-serial: setup
	$(PYTEST) -n $(WORKERS) --dist loadfile --ignore tests/mpi

# Under `-m mpi4py`, a rank that fails ends the others, which would wait for it for ever.
test-mpi: setup
	@set -e; for n in $(RANKS); do \
		echo "tests/mpi on $$n ranks"; \
		MPIEXEC_TIMEOUT=600 $(MPIEXEC) -n $$n $(BIN)/python -m mpi4py \
			-m pytest -q -x -p no:cacheprovider --with-mpi tests/mpi $(if $(MARKED),-m $(MARKED)); \
	done

test-slow: setup ## long samples, rare kinds of model, the quicker guides, a wheel, and more ranks
	$(PYTEST) -n $(WORKERS) --dist loadgroup -m slow --ignore tests/mpi; first=$$?; \
		$(MAKE) test-mpi RANKS=6 && exit $$first

CHECKED = tests/engines tests/compiler
# A kernel reports to the real standard error before it aborts, so pytest must leave that alone.
test-indices: setup ## the engines' tests with every index checked, and a planted off-by-one
	HPCSIM_CHECK_INDICES=1 $(PYTEST) -n $(WORKERS) --dist loadfile --capture=sys \
		-m 'not validation $(KINDS)' -k 'not three_percent and not (master_equation and long)' \
		$(CHECKED)

test-indices-short: CHECKED = tests/compiler $(addprefix tests/engines/, serial/test_same_bits.py \
	split/test_same_bits.py automaton well_mixed pde/test_engine.py changing/test_forcing.py)
test-indices-short: KINDS = and not slow
test-indices-short: test-indices ## the same for the tests that reach most of each kernel, as CI does

test-install: setup ## install from a wheel and from git into clean venvs, and run there
	$(PYTEST) -m install tests/test_install.py -k 'not lowest'

lint: setup ## ruff, mypy and the layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST) -q -m typing tests/test_typing.py
	$(BIN)/lint-imports --no-cache

validate: setup ## long runs against exact and published values
	$(PYTEST) -n $(WORKERS) -m validation --ignore tests/mpi; first=$$?; \
		$(MAKE) test-mpi MARKED=validation && exit $$first

bench: $(VENV)/.has-bench ## speed beside the peers [ONLY="name..."] [QUICK=1] [SPPARKS=binary]
	$(BIN)/python -m tests.benchmarks $(ONLY) $(if $(filter 1,$(QUICK)),--quick)

SCRIPTS = xargs -P $(WORKERS) -I NAME $(BIN)/python analysis/papers/NAME.py \
	$(if $(filter 1,$(FULL)),--full) $(if $(filter 1,$(DOCS)),--docs)

papers: $(VENV)/.has-mpich ## the five papers' figures and verdicts [FULL=1] [DOCS=1]
	printf '%s\n' $(PAPERS) | $(SCRIPTS)

findings: $(VENV)/.has-mpich ## the same for the questions that they leave open
	printf '%s\n' $(FINDINGS) | $(SCRIPTS)

clean: ## remove .out, with all the results in it
	rm -rf $(OUT)

include tests/cluster.mk
