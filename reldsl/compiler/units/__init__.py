"""Units: reading them, and carrying them through a model until only plain numbers are left."""
