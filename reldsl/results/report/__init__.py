"""A result as text, figures and an HTML page."""
