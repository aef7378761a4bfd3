PYTHON ?= python3
export PYTHON
BIN := .venv/bin
# The environment's mpiexec comes first. Make finds simple commands on the old PATH, hence $(BIN).
export PATH := $(CURDIR)/$(BIN):$(PATH)
PIP := $(BIN)/python -m pip install --quiet --only-binary=:all: --no-binary=climlab
# Neighbouring tests share kernels, and this keeps them in one process, which compiles them once.
ON_ALL_CORES := -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo parallel test long lint cluster openfoam openfoam-quick packaging bench calibration gradients faults paper

demo: .venv/core
	$(BIN)/sparsefr run solenoid --segments 50000

test: lint parallel .venv/petsc4py-demos
	scripts/install-system-packages.sh fortran
	@# Hundreds of processes import the package, and Python may be set not to keep its bytecode.
	$(BIN)/python -m compileall -q sparsefr systems tests
	@# Ranks spin while they wait, so the tests that start them get the cores to themselves.
	$(BIN)/pytest $(ON_ALL_CORES) -m "not (ranks or long or openfoam or packaging or cluster)"
	$(BIN)/pytest -m "ranks and not (long or packaging)"

long: .venv/tools parallel
	scripts/install-system-packages.sh fortran
	$(BIN)/pytest $(ON_ALL_CORES) -m "long and not ranks"
	$(BIN)/pytest -m "long and ranks"

lint: .venv/tools parallel
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

parallel: .venv/core
	scripts/install-system-packages.sh build
	scripts/install-parallel.sh .venv

cluster: .venv/tools parallel
	scripts/install-system-packages.sh cluster
	$(BIN)/pytest -m cluster

openfoam: .venv/tools parallel
	scripts/install-system-packages.sh openfoam
	$(BIN)/pytest -m openfoam

openfoam-quick: .venv/tools parallel
	scripts/install-system-packages.sh openfoam
	$(BIN)/pytest -m "openfoam and not slow_case"

packaging: .venv/tools parallel
	$(BIN)/pytest -m packaging

bench: export DEDALUS_PYTHON ?= .venv/dedalus/bin/python
bench: .venv/tools parallel
	-test -x $(DEDALUS_PYTHON) || micromamba create -y -q -p ./.venv/dedalus -c conda-forge dedalus
	$(BIN)/python benchmarks/speed
	env mpiexec -n 4 $(BIN)/python benchmarks/traffic.py

calibration: .venv/core
	$(BIN)/python -m pip install --quiet dysts
	$(BIN)/python benchmarks/calibration

gradients: .venv/core
	$(BIN)/python benchmarks/gradients.py

paper: .venv/core
	$(BIN)/python benchmarks/paper.py

faults: parallel
	$(BIN)/python benchmarks/faults.py

.venv/core: pyproject.toml
	scripts/install-system-packages.sh venv
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

# The wheel has no demos, so the tests take them from the source of the installed version.
.venv/petsc4py-demos: | parallel
	scripts/install-petsc4py-demos.sh .venv

.venv/tools: .venv/core
	$(PIP) --editable ".[test]"
	touch $@
