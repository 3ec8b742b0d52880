"""Designs, Markov chains, mixtures, partitions and the density-evolution solver."""
