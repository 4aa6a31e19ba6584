"""Sparse Cholesky factorisation by the multifrontal method (Duff and Reid 1983; Liu 1992).

`analysis` does all that depends on the pattern alone, and `factor` the rest. `band` serves small,
narrow and dense matrices. Only it and `operator` can be imported without loading Numba.
"""
