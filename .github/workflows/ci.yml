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

  image:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - run: docker build --target cli --tag inla-me .
      - run: docker build --target lab --tag inla-me:lab .
      - run: docker build --target test --tag inla-me:test .
      - name: Run the tests on real R-INLA
        run: docker run --rm --init inla-me:test -n 2
