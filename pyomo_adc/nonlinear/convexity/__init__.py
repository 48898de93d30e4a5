"""Proofs that a formula is convex: by composition rules, or by the signs of its Hessian."""
