"""The convex program and its direct back ends."""
