"""Test problems and file readers."""
