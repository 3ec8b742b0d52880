"""Kriging, its trends and the classifiers."""
