"""The convex and concave functions that the rules know."""
