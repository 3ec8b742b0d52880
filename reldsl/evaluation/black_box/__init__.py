"""The part of a model that a surrogate stands in for, and the runs made of it."""
