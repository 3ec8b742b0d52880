"""`reldsl design`: solves at trial designs, and steps between them that cost few runs or none."""
