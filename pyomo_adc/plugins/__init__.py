"""What Pyomo sees: the solver, the transformation and the Pyomo back end."""
