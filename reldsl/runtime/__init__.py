"""The operating system and its signals. Worker processes import this without NumPy."""
