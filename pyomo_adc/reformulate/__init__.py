"""Named rewritings of a statement that keep its solutions, and the way back from each."""
