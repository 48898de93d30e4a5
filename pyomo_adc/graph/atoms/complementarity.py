"""`max(-price, -slack)`, which a follower's optimality conditions hold at zero."""

from __future__ import annotations

from pyomo_adc.graph.atoms.maximum import Maximum


class Complementarity(Maximum):
    """`max(-price, -slack)`, for the multiplier and the slack of one inner constraint."""

    noun = "complementarity"
