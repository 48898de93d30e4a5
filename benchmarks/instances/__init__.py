"""Seeded problems, each with its Pyomo model and an evaluation that does not use the package."""
