"""pf given the evidence, and along an axis, from one importance sample."""
