"""What every numerical layer stands on: array types, compiled kernels and threads."""
