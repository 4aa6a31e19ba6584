"""Smoothed aggregation (Vaněk, Mandel and Brezina 1996).

The hierarchy is set up on the host, by kernels; importing `hierarchy` loads Numba. The cycle runs
on any backend.
"""
