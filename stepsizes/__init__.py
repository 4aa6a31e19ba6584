"""Gradient methods with modern step-size rules."""
