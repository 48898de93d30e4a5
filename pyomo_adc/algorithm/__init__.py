"""The double loop, its state, its steps, and what it does at a stall."""
