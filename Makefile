PYTHON ?= python3
VENV ?= .venv
# A requirement such as jax==0.10.2 picks a version for a new environment.
JAX ?= jax
BIN := $(VENV)/bin
GPU_INSTALL := .venv-gpu/bin/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint docs notebooks bench gpu

# The tests start many processes, and each would compile the sources again.
test: export PYTHONDONTWRITEBYTECODE =

demo: $(VENV)/plot.stamp
	$(BIN)/jspsa demo --plot demo.png

test: $(VENV)/test.stamp
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(TESTS)

lint: $(VENV)/test.stamp $(VENV)/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jspsa

# The reference formats its signatures with ruff, which it finds on the path.
docs: $(VENV)/docs.stamp
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

notebooks: $(VENV)/notebooks.stamp
	$(BIN)/python tools/run_notebooks.py $(NOTEBOOKS)

bench: $(VENV)/bench.stamp
	$(BIN)/python benchmarks/run.py

# With a CUDA toolkit and no GPU to run on, the plugin alone will do, which is a tenth of the size.
gpu: .venv-gpu/gpu.stamp
	.venv-gpu/bin/python benchmarks/gpu/run.py $(GPU_OPTIONS)

.venv-gpu/gpu.stamp: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	$(GPU_INSTALL) --editable . "$(JAX)"
	version=$$(.venv-gpu/bin/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	if [ ! -e /dev/nvidiactl ] && PATH="$$PATH:/usr/local/cuda/bin" command -v ptxas >/dev/null; \
	then $(GPU_INSTALL) --no-deps jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version; \
	else $(GPU_INSTALL) "jax[cuda13]==$$version"; fi
	touch $@

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit("jspsa needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.stamp: pyproject.toml | $(BIN)/python
	@echo "Installing jspsa[$*] into $(VENV). The first time, this can take a few minutes."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]" "$(JAX)"
	touch $@
