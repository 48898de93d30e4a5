"""The mathematics of each kind of term, on arrays."""
