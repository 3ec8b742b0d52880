"""Kriging, the classifier and learning functions."""
