"""The compiled model: random vector, expressions, simulators and failure event."""
