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

gpu: .venv-gpu/gpu.stamp
	.venv-gpu/bin/python benchmarks/gpu/run.py $(GPU_OPTIONS)

# The plugin can come out later than JAX, so it picks the version. With a CUDA toolkit and no GPU to
# run on, it needs none of NVIDIA's libraries, which are nine tenths of the download.
.venv-gpu/gpu.stamp: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	if [ ! -e /dev/nvidiactl ] && PATH="$$PATH:/usr/local/cuda/bin" command -v ptxas >/dev/null; \
	then extra=; else extra='[with-cuda]'; fi; \
	$(GPU_INSTALL) "$(JAX:jax%=jax-cuda13-plugin$${extra}%)"
	version=$$(.venv-gpu/bin/python -m pip show jax-cuda13-plugin | sed -n 's/^Version: //p'); \
	$(GPU_INSTALL) --editable . "jax==$$version"
	touch $@

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit("jspsa needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.stamp: pyproject.toml | $(BIN)/python
	@echo "Installing jspsa[$*] into $(VENV). The first time, this can take a few minutes."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]" "$(JAX)"
	touch $@
