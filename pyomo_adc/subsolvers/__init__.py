"""Pyomo solvers as the solvers of subproblems and of exact models."""
