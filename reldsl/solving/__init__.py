"""From a compiled model to a result: the plan, and the driver that carries it out."""
