"""The remedy for a stationary point that is no local minimum."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from pyomo_adc.algorithm.explorer import Explorer
from pyomo_adc.algorithm.planning import SOLVER_ERROR
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.audit.system import DENSE_FACTORS
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.elimination import SINGULAR, eigenpairs, spectral_work
from pyomo_adc.convex.nonnegative import as_dense, row_maxima, scaled
from pyomo_adc.watch import afford

NUDGES = (0.1, 1e-3)  # of the extents: far enough to show a gain, and near enough to stay local


class LeaveSaddle:
    """Step from nearby points, along a direction in which the Lagrangian does not curve upward."""

    def __init__(self, bundles: Bundles) -> None:
        self._bundles = bundles
        self._has_guessed = False

    def apply(self, state: State) -> bool:
        if state.problem.is_convex or state.tries[self] or state.verdict.failure is not None:
            return False
        state.tries[self] += 1
        # A large model gets a random direction, which would go on finding tiny gains at great cost.
        is_large = state.verdict.examination.system.width**2 > DENSE_FACTORS
        if is_large and self._has_guessed:
            return False
        self._has_guessed = is_large
        direction, is_negative = _least_curved(state)
        if direction is None or not (is_negative or state.run.settings.effort):
            return False
        explorer = Explorer(state, self._bundles, "tie")
        x = state.point.x
        for nudge in NUDGES if is_negative else NUDGES[-1:]:
            for sign in (1.0, -1.0):
                move = sign * nudge * direction
                blocked = state.problem.clipped(x + move) == x
                move = np.where(blocked & ~is_negative, -move, move)
                explorer.step(explorer.evaluate(x + move))
                if explorer.adopt():
                    return True
        return False


def _least_curved(state: State) -> tuple[Vector | None, bool]:
    """A random direction `d` along the binding rows with `d'Hd <= 0`, and whether `d'Hd < 0`.

    It is one extent long. It is None if the Lagrangian curves upward in all such directions, or
    the graph has no curvature. A model that is too large for eigenvalues gets any direction, and so
    does a point at which slopes are no guide.
    """
    system = state.verdict.examination.system
    extent = state.radii.extent
    if not system.local.bends and not state.point.source.memories:
        return None, False
    random = state.run.random
    if system.width**2 > DENSE_FACTORS or not state.verdict.stationary:
        return random.uniform(-1, 1, len(extent)) * extent, False
    lengths, basis, hessian = _reduced_hessian(state)
    values, vectors = eigenpairs(hessian)
    if not (values <= SOLVER_ERROR).any():
        return None, False
    is_negative = bool(values[0] < -SOLVER_ERROR)
    mix = random.standard_normal(len(values)) * (values <= SOLVER_ERROR)
    if is_negative:
        mix = mix * np.minimum(values, 0.0)
    direction = (lengths * (basis @ (vectors @ mix)))[: len(extent)]
    length = np.abs(direction / extent).max(initial=0.0)
    return (direction / length, is_negative) if length else (None, False)


def _reduced_hessian(state: State) -> tuple[Vector, Vector, Vector]:
    """Lengths that equilibrate the Lagrangian's Hessian `H`; and in those lengths, a basis `Z` of
    the null space of the binding rows, and `Z'HZ`."""
    found = state.verdict.first
    system = state.verdict.examination.system
    lengths = system.completed(state.radii.extent)
    bends = np.sqrt((abs(found.hessian) @ lengths) * lengths)
    lengths = lengths / np.where(bends > 0, bends, positive(bends.max(initial=0.0)))
    is_binding = (found.multipliers != 0) | system.rows.equal[: len(found.multipliers)]
    bounds = state.verdict.examination.bounds
    is_fixed = state.problem.lower == state.problem.upper
    is_binding[bounds.rows] |= np.tile(is_fixed, 2)[bounds.which]
    binding = np.flatnonzero(is_binding)
    row_sizes = positive(row_maxima(system.sizes[binding], lengths))
    rows = as_dense(scaled(system.jacobian[binding], 1 / row_sizes, lengths))
    hessian = as_dense(scaled(found.hessian, lengths, lengths))
    afford(SINGULAR * spectral_work(rows))
    if len(rows) > system.width:  # the left singular vectors of so many rows would be a huge matrix
        rows = np.linalg.qr(rows, mode="r")
    rounding = np.finfo(float).eps * max(len(binding), system.width)
    basis = null_space(rows, rounding) if len(rows) else np.eye(system.width)
    return lengths, basis, basis.T @ hessian @ basis
