"""Kinks of terms that give only values and gradients, from their gradients at other points.

With `g` the gradient here, a term's change is taken to be

    g'd + max(0, rising pieces) + min(0, falling pieces),

where the piece from a point `p` is its tangent minus the tangent here. It rises if the slope grows
on the way to `p`. For a convex term this is exact, as far as the points go.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.graph import kinks
from pyomo_adc.graph.curvature import CONCAVE, CONVEX
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.protocols import Linearised
from pyomo_adc.graph.sample import ROUNDING

#: In a term of unknown curvature, a smaller relative fall of the slope is smooth, and no kink.
SMOOTH_TURN = 1e-3


def sampled_changes(
    expansion: Expansion, point: Evaluation, depth: int, neighbourhood: Vector
) -> Affine:
    """The changes of the terms in the layer at `depth`, by the formula above."""
    sample = point.samples[depth]
    changes = expansion.of(sample.slopes)
    if not expansion.local.kinks:
        return changes
    live = np.flatnonzero(~expansion.idle[point.graph.layers[depth].slots])
    count = len(live)
    found = [
        _pieces(expansion, point, depth, neighbourhood, at, live)
        for at in range(len(point.source.memories[depth]))
    ]
    for side, sign in enumerate((1.0, -1.0)):
        terms: list[Indices] = [np.arange(count)]
        pieces = [Affine.constants(np.zeros(count))]
        for differences, *chosen in found:
            if chosen[side].any():
                terms.append(np.flatnonzero(chosen[side]))
                pieces.append(differences.take(terms[-1]) * sign)
        owners = np.concatenate(terms)
        order = np.argsort(owners, kind="stable")
        stacked = Affine.stack(pieces).take(order)
        tied = expansion.of(stacked) + np.minimum(stacked.constant, 0.0)
        kinked = kinks.maximum(expansion.local, tied, owners[order], count)
        changes = changes + kinked.gathered(live, len(changes)) * sign
    return changes


def _pieces(
    expansion: Expansion,
    point: Evaluation,
    depth: int,
    neighbourhood: Vector,
    at: int,
    live: Indices,
) -> tuple[Affine, Mask, Mask]:
    """For each `live` term: its piece from the remembered point `at`, whether that counts as a
    rising piece, and whether it counts as a falling one."""
    values, other = point.source.memories[depth][at]
    sample = point.samples[depth].take(live)
    other = other.take(live)
    graph = point.graph
    slots = graph.layers[depth].slots[live]
    evaluator = point.source.evaluators[depth]
    accuracy = evaluator.accuracy if isinstance(evaluator, Linearised) else ROUNDING
    away = values - point.values
    errors = other.values - other.slopes.along(away) - sample.values
    differences = other.slopes - sample.slopes + errors
    turn = differences.along(away)
    blur = expansion.blur[slots] + other.slopes.largest(expansion.blur)
    blur += accuracy * np.abs(sample.values)
    is_close = (np.abs(away[graph.variables]) <= neighbourhood).all()
    usable = (np.abs(errors) <= blur) & (other.gamma == sample.gamma) & (turn != 0)
    curvature = graph.curvature[slots]
    unknown = (curvature != CONVEX) & (curvature != CONCAVE) & (is_close | (np.abs(turn) <= blur))
    sharp = -turn > SMOOTH_TURN * sample.slopes.magnitudes.along(np.abs(away))
    rising = (curvature == CONVEX) | (unknown & (turn > 0))
    falling = (curvature == CONCAVE) | (unknown & sharp)
    return differences, usable & rising, usable & falling
