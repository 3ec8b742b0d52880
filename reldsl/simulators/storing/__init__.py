"""The SQLite store, and which of its runs a simulator may reuse."""
