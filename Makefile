# Every target sets up what it needs in $(VENV). Use PYTHON=python3.13 VENV=.venv313 for another.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 -q
SRC := jaxfuse/_engine/native/src
CPP := $(wildcard $(SRC)/*.cpp $(SRC)/*/*.cpp)
HEADERS := $(wildcard $(SRC)/*/*.h)
# Installing builds the kernel, so a change to it installs again.
INSTALLED := pyproject.toml $(CPP) $(HEADERS) $(SRC)/variants.def $(wildcard tools/*.py)

.PHONY: demo test test-all lint docs bench

demo: $(VENV)/.has-demo
	$(BIN)/jaxfuse demo -o demo

test: $(VENV)/.has-test
	$(PYTEST) --dist loadfile -m "not slow"

test-all: $(VENV)/.has-test
	$(PYTEST)

# pyright also reads the optional libraries that the tests install.
lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(CPP) $(HEADERS)
	printf '%s\n' $(CPP) | xargs -P 2 -I FILE $(BIN)/clang-tidy --quiet FILE -- -std=c++20 -I $(SRC) \
	    -isystem "$$($(BIN)/python -c 'import jax; print(jax.ffi.include_dir())')" \
	    -Wall -Wextra -DJAXFUSE_ARITHMETIC=dual -DJAXFUSE_SIZE=0

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/fit.py
	$(BIN)/python benchmarks/fit.py --model arma
	$(BIN)/python benchmarks/memory.py
	$(BIN)/python benchmarks/factor.py
	$(BIN)/python benchmarks/search.py
	$(BIN)/python benchmarks/em.py --rows 2000
	$(BIN)/python benchmarks/identify.py
	$(BIN)/python benchmarks/families.py
	$(BIN)/python benchmarks/nonlinear.py
	$(BIN)/python benchmarks/forecast.py
	$(BIN)/python benchmarks/fleet.py 200
	$(BIN)/python benchmarks/fleet.py 2000
	$(BIN)/python benchmarks/fill.py 2688 5
	$(BIN)/python benchmarks/fill.py 8760 20
	$(BIN)/python benchmarks/fill.py 1000000 1

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-demo: $(INSTALLED) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.has-%: $(INSTALLED) | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
