"""The values of a problem at points, from formulas, simulators or a surrogate; and what they cost."""
