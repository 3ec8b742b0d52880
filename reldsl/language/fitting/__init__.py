"""Distributions fitted to measurements by maximum likelihood, and how well they fit."""
