PYTHON ?= python3
VENV ?= .venv
LOWEST ?= runs/venv-lowest
BIN := $(VENV)/bin
DEMO ?= runs/demo-$(shell date +%Y%m%d-%H%M%S)
# Tests run in parallel processes, which threads would only slow.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo docs command-help test test-slow test-install test-lowest test-standin test-gpu lint benchmark

demo: $(VENV)/.installed
	$(BIN)/torchstatvar fit --lags 4 --out $(DEMO)

# Any warning, such as a broken link, fails the build.
docs: $(VENV)/.installed-docs
	rm -rf build/docs docs/reference
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

# What each command's --help prints. Run it after changing a flag or the docstring behind one.
command-help: $(VENV)/.installed
	$(BIN)/python -m docs.command_help

test: $(VENV)/.installed-test
	$(ONE_THREAD) $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-slow: $(VENV)/.installed-test
	$(ONE_THREAD) $(BIN)/pytest -q -m slow

test-install: $(VENV)/.installed-test
	$(BIN)/python .ci/check_install.py

# In a venv of its own, which takes several GB where torch comes with CUDA.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install -c $(LOWEST)/constraints.txt -e '.[test]'
	$(ONE_THREAD) $(LOWEST)/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile

# The device tests, on a device with real values that the shared folder builds with g++.
test-standin: $(VENV)/.installed-test
	$(ONE_THREAD) TORCHSTATVAR_TEST_DEVICE=sim $(BIN)/pytest -q tests/gpu

# With the Python at hand, since a GPU machine has its own torch. The script lists its settings.
test-gpu:
	PYTHON="$(PYTHON)" .ci/test-gpu

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/check_doors.py

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python -m experiments.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e '.[$*]'
	touch $@
