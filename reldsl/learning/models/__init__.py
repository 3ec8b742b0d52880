"""Surrogate parts: they turn runs into arrays for `reldsl.surrogates`, and its fits into margins."""
