"""What `compare` and `plot` are made of."""
