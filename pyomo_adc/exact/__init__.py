"""A model with no terms and the same global optimum, and the bound that it gives."""
