"""What users write: terms, distributions and functions. Each term reads itself into the graph."""
