"""Curvature, as far as the rules prove it, is a set of bits."""

UNKNOWN = 0
CONVEX = 1
CONCAVE = 2
AFFINE = CONVEX | CONCAVE

#: The curvature of a function's negative.
MIRRORED = {UNKNOWN: UNKNOWN, CONVEX: CONCAVE, CONCAVE: CONVEX, AFFINE: AFFINE}
