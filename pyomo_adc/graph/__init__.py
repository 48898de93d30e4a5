"""The expression graph and the composition rule."""
