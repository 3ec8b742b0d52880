"""The one learning loop, which the surrogate engines configure."""
