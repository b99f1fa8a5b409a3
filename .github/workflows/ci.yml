# This workflow passes actionlint, but it has not run on GitHub yet, and the tests have only ever run on Linux.
# Expect Windows to fail, since some tests need a POSIX shell or signals. No failure is masked.
name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  lint:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make lint docs

  # Windows has no make, so this job spells out the commands.
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: pyproject.toml
      - name: Install
        run: python -m pip install --editable ".[dev]"
      - name: Quick tests
        run: python -m pytest -n 2 --dist loadfile "@tests/quick.txt"
      - name: All tests
        run: python -m pytest -n 2 --dist loadfile

  # These targets make environments of their own: the newest JAX, and the compilers for GPUs and TPUs.
  environments:
    name: ${{ matrix.target }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - target: test-newest
            python: "3.x"
          - target: test-gpu-compiler
            python: "3.x"
          - target: test-triton
            python: "3.11"
          - target: test-tpu-compiler
            python: "3.x"
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - name: Allow the network namespace that libtpu is loaded in
        if: matrix.target == 'test-tpu-compiler'
        run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - run: make ${{ matrix.target }}
