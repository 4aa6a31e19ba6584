name: CI

on:
  push:
    branches: [main]
  pull_request:

jobs:
  test:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - run: .ci/run

  benchmarks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - if: github.event_name == 'pull_request'
        run: make asv-compare OLD=${{ github.event.pull_request.base.sha }}
      - if: github.event_name == 'push'
        run: make asv-history
      - if: github.event_name == 'push'
        uses: actions/upload-artifact@v4
        with: { name: asv-site, path: .asv/html, include-hidden-files: true }
