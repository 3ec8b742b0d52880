"""Runs of the user's simulators: how they are made, known again and stored."""
