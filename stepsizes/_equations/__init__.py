"""`root`: nonlinear equations."""
