"""Ratios to other solvers, each measured in one run. `make bench` prints them."""
