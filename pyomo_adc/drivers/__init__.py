"""What surrounds the loop: starts, the search for a feasible point, and the choice of a result."""
