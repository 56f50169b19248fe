name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  conda:
    name: Tests and site, on conda-forge's dolfinx
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    env:
      DDGOAL_SETUP: conda
      DDGOAL_BROWSER: google-chrome # the runner has it, and Ubuntu's Chromium is a snap
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: mamba-org/setup-micromamba@v3
      - run: .ci/run
      - run: make docs
      - uses: actions/upload-artifact@v7
        with:
          name: site-and-report
          path: |
            build/docs
            output/report.html

  docker:
    name: The Docker image, as an ordinary user
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - run: docker build -f docker/Dockerfile -t dolfinx_ddgoal .
      - name: Run the demo on 1 rank and on 2, and some tests
        run: |
          mkdir output
          run() {
            docker run --rm --user "$(id -u):$(id -g)" --shm-size 1g -v "$PWD/output:/output" \
              dolfinx_ddgoal "$@"
          }
          run
          test -O output/report.html
          run mpi 2 demo
          grep -q '"ranks": 2' output/hot_spot/result.json
          run test tests/project/test_compat.py tests/bounds/test_reference_values.py
