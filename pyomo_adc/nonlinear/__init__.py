"""Inner problems that are convex in their own variables, but no LP or QP with a fixed matrix."""
