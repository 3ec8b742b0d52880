"""Model text to a tree with positions, and back to tidy text."""
