"""`solve`: symmetric positive definite systems."""
