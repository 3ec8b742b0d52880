"""The reldsl command."""
