PYTHON ?= python3.11
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test slow-test lint setup speed

demo: $(VENV)/.installed
	$(BIN)/roadfuse run --out out/demo --overwrite

# The tests start many processes, so the source is compiled once, even where Python would not cache it.
# Three at a time on two cores, since the cluster's tests spend much of their time waiting.
test: CHOSEN = not slow
slow-test: CHOSEN = slow
test slow-test: setup
	$(BIN)/python -m compileall -q fusion sensors cluster experiments roadfuse/*.py
	$(BIN)/pytest -m '$(CHOSEN)' -n 3 --dist loadfile --no-loadscope-reorder --junitxml=build/$@.xml

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

setup: $(VENV)/.developing

speed: $(VENV)/.benchmarking .venv-particles
	$(BIN)/python -m benchmarks.speed .venv-particles/bin/python

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[test,lint]'
	touch $@

$(VENV)/.benchmarking: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[bench]'
	touch $@

# `particles` needs NumPy 1.
.venv-particles:
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet particles
