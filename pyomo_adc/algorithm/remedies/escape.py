"""Remedies for a stationary point that is no local minimum, or no good one."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from pyomo_adc.algorithm.explorer import Explorer, Starts
from pyomo_adc.algorithm.planning import SOLVER_ERROR
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.cuts import Bundles
from pyomo_adc.algorithm.steps.majorizer import Majorizer
from pyomo_adc.audit.system import DENSE_FACTORS
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.nonnegative import row_maxima, scaled
from pyomo_adc.graph.protocols import Searching

NUDGES = (0.1, 1e-3)  # of the extents: far enough to show a gain, and near enough to stay local


class LeaveSaddle:
    """Step from nearby points, along a direction in which the Lagrangian does not curve upward."""

    def __init__(self, bundles: Bundles) -> None:
        self._bundles = bundles
        self._has_guessed = False

    def apply(self, state: State) -> bool:
        if state.problem.is_convex or state.tries[self] or not state.verdict.stationary:
            return False
        if state.point is state.run.searched:  # the search has been past it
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
                centre = explorer.evaluate(x + np.where(blocked & ~is_negative, -move, move))
                explorer.step(centre)
                if explorer.adopt():
                    return True
        return False


class Search:
    """Let each family try its other models and starts, once.

    Where all is piecewise linear, the search's models hold everywhere. It is then a trial too, and
    goes before the slow descent from one piece to the next.
    """

    def __init__(self, bundles: Bundles, starts: Starts) -> None:
        self._bundles = bundles
        self._starts = starts
        self._used = False
        self._is_early = True

    def advance(self, state: State) -> bool:
        if not self._is_early or state.last is None:
            return False
        self._is_early = False
        layers = state.problem.graph.layers
        if self._bundles or not state.point.is_true or any(layer.smooth for layer in layers):
            return False
        if moved := self.apply(state):
            state.phase = Majorizer.first_phase(state)
        # Penalties that were too low have misled it.
        self._used = self._used and not state.violated(tolerated=True).any()
        return moved

    def apply(self, state: State) -> bool:
        searches = [e for e in state.point.source.evaluators if isinstance(e, Searching)]
        if self._used or not searches or state.problem.is_convex or not state.run.settings.effort:
            return False
        self._used = True
        explorer = Explorer(state, self._bundles, "search", self._starts)
        for evaluator in searches:
            evaluator.search(explorer)
        return explorer.adopt()


def _least_curved(state: State) -> tuple[Vector | None, bool]:
    """A direction along the binding rows, of one extent, and whether the curvature is negative
    along it. None where the curvature is positive in all, or the graph has none."""
    found = state.verdict.first
    system = state.verdict.examination.system
    extent = state.radii.extent
    if not system.local.bends and not state.point.source.memories:
        return None, False
    random = state.run.random
    if system.width**2 > DENSE_FACTORS:
        return random.uniform(-1, 1, len(extent)) * extent, False
    lengths = system.completed(extent)
    bends = np.sqrt((abs(found.hessian) @ lengths) * lengths)
    lengths = lengths / np.where(bends > 0, bends, positive(bends.max(initial=0.0)))
    is_binding = (found.multipliers != 0) | system.rows.equal[: len(found.multipliers)]
    bounds = state.verdict.examination.bounds
    is_binding[bounds.rows] |= np.tile(state.problem.lower == state.problem.upper, 2)[bounds.which]
    binding = np.flatnonzero(is_binding)
    rows = scaled(
        system.jacobian[binding], 1 / positive(row_maxima(system.sizes[binding], lengths)), lengths
    )
    hessian = scaled(found.hessian, lengths, lengths)
    rows, hessian = (each.toarray() if sparse.issparse(each) else each for each in (rows, hessian))
    basis = null_space(rows) if len(rows) else np.eye(system.width)
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    if not (values <= SOLVER_ERROR).any():
        return None, False
    is_negative = bool(values[0] < -SOLVER_ERROR)
    mix = random.standard_normal(len(values)) * (values <= SOLVER_ERROR)
    mix = mix * np.minimum(values, 0.0) if is_negative else mix
    direction = (lengths * (basis @ (vectors @ mix)))[: len(extent)]
    length = np.abs(direction / extent).max(initial=0.0)
    return (direction / length, is_negative) if length else (None, False)
