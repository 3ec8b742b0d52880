"""Where each paper looks for its next run, with the numerics that only it needs."""
