"""Where and why the system fails, from what an engine leaves and at no simulator run."""
