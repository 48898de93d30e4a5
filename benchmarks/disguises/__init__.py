"""Random models, rewritten in ways that change nothing, and an outside check of each status."""
