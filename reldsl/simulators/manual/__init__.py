"""Simulators that a person runs, through a CSV file."""
