"""What users write: terms, laws and functions."""
