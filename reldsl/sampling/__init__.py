"""Samples, proposal densities, Markov chains, designs of experiments and partitions."""
