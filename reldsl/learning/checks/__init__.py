"""Checks: what our recipes add to a method, so that its result can be trusted."""
