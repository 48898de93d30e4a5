"""What Pyomo sees: the solver, the transformations, and the back end for Pyomo subsolvers."""
