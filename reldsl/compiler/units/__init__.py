"""Units in a model: reading their brackets, and carrying them until only plain numbers are left."""
