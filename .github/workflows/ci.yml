name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        # The newest JAX needs Python 3.12 or later.
        include:
          - { python: "3.11", jax: "jax==0.10.2", targets: lint docs test }
          - { python: "3.14", jax: "jax==0.10.2", targets: test }
          - { python: "3.14", jax: "jax", targets: gpu test }
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: pyproject.toml
      - run: make ${{ matrix.targets }} JAX="${{ matrix.jax }}"
