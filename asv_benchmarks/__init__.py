"""Benchmarks: asv tracks the classes here, and `make bench` runs the `peers` package."""
