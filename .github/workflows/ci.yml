name: CI

on:
  push:
    branches: [main]
  pull_request:

jobs:
  all-checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.12" }
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - run: .ci/run
      - if: github.event_name == 'push'
        run: make release-check

  elsewhere:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.x" }
          - { os: macos-latest, python: "3.13" }
          - { os: windows-latest, python: "3.13" }
    runs-on: ${{ matrix.os }}
    defaults:
      run: { shell: bash }
    steps:
      - run: git config --global core.symlinks true
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "${{ matrix.python }}", check-latest: true }
      - if: runner.os == 'Windows'
        run: choco install make
      - run: make test-core PYTHON=python

  compare:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - run: make asv-compare OLD=${{ github.event.pull_request.base.sha }}

  history:
    if: github.event_name == 'push'
    runs-on: ubuntu-latest
    concurrency: asv-results
    permissions: { contents: write }
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - run: make asv-history MACHINE=github PUSH=yes
      - if: always()
        uses: actions/upload-artifact@v4
        with: { name: asv-site, path: .asv/html, include-hidden-files: true }
