"""What every layer may use: arrays, cores, messages, and all that differs between systems."""
