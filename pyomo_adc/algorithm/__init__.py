"""The double loop and what surrounds it."""
