"""Points at which a function is spot-checked."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Vector

PROBES = 12  # random points at which curvature is checked
PROBE_RANGE = 3.0  # an unbounded variable is probed this far from zero, where `exp` stays modest
PROBE_SHARES = (0.02, 0.98)  # of the box: short of its ends, which may be poles
PROBE_POWERS = (1, 3)  # every other probe leans to the lower end, where logs and roots bend most


def probes(lower: Vector, upper: Vector) -> list[Vector]:
    """Seeded random points inside the bounds. A variable that lacks a bound stays within a few
    units of zero, or of its other bound."""
    width = 2 * PROBE_RANGE
    low = np.maximum(lower, np.minimum(upper, PROBE_RANGE) - width)
    is_boxed = np.isfinite(upper) & np.isfinite(lower)
    high = np.where(is_boxed, upper, np.minimum(upper, low + width))
    shares = np.random.default_rng(0).uniform(*PROBE_SHARES, (PROBES, len(low)))
    powers = np.resize(PROBE_POWERS, PROBES)[:, None]
    return list(low + shares**powers * (high - low))
