"""The importance sampler: it finds the regions that matter, adapts a density to them, and samples it."""
