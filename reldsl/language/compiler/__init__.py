"""Checks names, shapes and parameters, and turns the tree into a Problem."""
