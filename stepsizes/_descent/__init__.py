"""`minimize`: smooth functions."""
