"""Candidate sources: where the next run may be, and how that set is refined."""
