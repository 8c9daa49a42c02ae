name: CI
on: [push, pull_request]
permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/run

  other-systems:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-2025, macos-15, macos-15-intel]
    runs-on: ${{ matrix.os }}
    steps:
      # The stored fits and batch folders are checked byte for byte.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install --only-binary llvmlite -e ".[test]"
      - name: Run the README's example, and again over its own results
        shell: bash
        run: for run in 1 2; do inla-me fit examples/fibre/model.yaml --out results/fibre --save > fit.txt; done
      - run: >-
          python -m pytest -n 2 tests/inputs/test_cells.py tests/inputs/test_clean_data.py tests/inputs/test_layouts.py
          tests/inputs/test_tables.py tests/builtin/test_lanes.py tests/builtin/test_likelihood.py
          tests/running/test_other_systems.py tests/running/test_stored.py tests/test_references.py
        env:
          PYTHONUTF8: "1"

  image:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - run: docker build --target cli --tag inla-me .
      - run: docker build --target lab --tag inla-me:lab .
      - run: docker build --target test --tag inla-me:test .
      - name: Run the tests on real R-INLA
        run: docker run --rm --init inla-me:test -n 2
