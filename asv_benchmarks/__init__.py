"""Benchmarks: asv tracks the `suites`, and `make bench` runs the `peers` package."""
