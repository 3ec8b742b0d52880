"""The audit: random runs that correct a surrogate's pf, with an interval that does not rest on it."""
