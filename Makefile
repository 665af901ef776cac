PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= dev
CONSTRAINTS ?=
BIN := $(VENV)/bin
# With no bytecode, every process would spend seconds on compiling the libraries' source.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-long test-versions test-lowest test-notebooks docs lint install

demo: install  ## simulate a daylight scene, fit it, and write out/demo/report.html
	$(BIN)/lidar-ppl demo -o out/demo

test: install
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow and not long"

test-slow: install  ## more statistical and end-to-end tests, and the examples in the docs
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "slow and not long"

test-long: install  ## the costliest, for a release or a change to a sampler
	$(BIN)/python -m pytest -n 2 --dist worksteal -m long

# What another line of JAX, NumPyro, ArviZ or xarray could break: every model's fit, and all that reads a result.
VERSIONED := tests/models/test_contract.py tests/models/test_programs.py \
	tests/results tests/checking tests/release/test_interface.py tests/release/test_stored_files.py

test-versions: install
	$(BIN)/python -m pytest -n 2 --dist loadfile $(VERSIONED) -m "not long" -k "not compare_tells and not checkpoint_resumes"

# Some use of every dependency, for an environment made with the constraints that .ci/lowest_versions.py prints.
LOWEST := tests/io tests/results tests/cli/test_commands.py tests/inference/test_mmle.py \
	tests/tiling/test_cluster.py::test_workers_give_the_same_maps \
	'tests/models/test_contract.py::test_the_contract[surface]' \
	tests/inference/mcmc/test_general.py::test_every_kind_of_site_has_its_exact_posterior

test-lowest: install
	$(BIN)/python -m pytest -n 2 --dist loadfile $(LOWEST) -m "not long" -k "not the_demo and not test_profiles"

test-notebooks: install
	$(BIN)/python -m pytest -n 2 --nbmake --nbmake-timeout 1800 -W default notebooks

docs: install  ## the manual as a site, in build/site
	$(BIN)/python docs/build_site.py
	$(BIN)/mkdocs build --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile $(if $(CONSTRAINTS),--constraint $(CONSTRAINTS)) --editable '.[$(EXTRAS)]'
	$(BIN)/python -c 'import lidar_ppl.cli, lidar_ppl.tiling.fitting, lidar_ppl.io.export.result_folder as f; f.import_writers()'
	touch $@
