"""What users are told beside errors and results."""
