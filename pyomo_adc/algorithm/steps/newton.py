"""Newton's steps on the rows and kinks that the last subproblem came to rest on.

They need no convex solver, and take a point from a solver's accuracy to rounding.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.penalties import Penalties
from pyomo_adc.algorithm.radii import HIT
from pyomo_adc.algorithm.state import IDLE_STEPS, Phase, State
from pyomo_adc.audit.balance import RELATIVE, Balance
from pyomo_adc.audit.limits import MET
from pyomo_adc.audit.stationarity import Examination, Question
from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.sample import ROUNDING

#: Of a radius. An interior-point solver leaves a row this far off if its multiplier is near zero.
NEAR = 1e-5
PROJECTIONS = 3  # each squares the miss
LEVEL_STEPS = 12  # that gain nothing measurable in one place: twice what convergence takes


class Newton:
    def __init__(self, penalties: Penalties) -> None:
        self._penalties = penalties
        self._has_pieces = False
        self._last_length = np.inf

    def advance(self, state: State) -> bool:
        if state.phase is not Phase.NEWTON:
            return False
        state.tighten()
        done = self._step(state)
        if done is not False:
            self._last_length = np.inf
        if done is None:
            # At a kink that hides other pieces, a finer unit of cost is the less likely cure.
            patience = 1 if self._has_pieces else IDLE_STEPS
            state.phase = Phase.TRUST_REGION if state.idle_steps < patience else Phase.NONE
        elif done:
            state.phase = Phase.NONE
        return True

    def _step(self, state: State) -> bool | None:
        """True if it has converged, False if it should go on, and None if it fails."""
        assert state.last is not None
        centre = state.point
        limits = state.run.limits(centre)
        radii = state.last.subproblem.plan.reach[centre.graph.variables]
        paid = state.paid & (state.merit.excess(centre) > 0)
        at_vertex = state.last.subproblem.program.is_linear  # the simplex method ends on its rows
        near = np.maximum(NEAR * radii * (not at_vertex), limits.activity(centre.x))
        sizes = np.abs(state.multipliers) * state.last.subproblem.plan.slack_reach
        binding = (sizes > NEAR * min(state.radii.unit, sizes.max(initial=0.0))) & (not at_vertex)
        neighbourhood = limits.neighbourhood(centre.x)
        examination = Examination(state.question(paid), near, neighbourhood, binding)
        self._has_pieces = bool(examination.pieces.choices)
        negligible = limits.negligible(centre.x)
        found, x = _newton_point(examination, radii, np.maximum(near, negligible))
        step = np.abs(x - centre.x)
        if (step <= centre.rounding[centre.graph.variables] / 2).all():
            return found.holds or None
        if (step > state.radii.lengths).any():
            return None
        multipliers = examination.row_multipliers(found)
        self._penalties.cover(state, multipliers, ~paid.any(axis=0) & found.holds)
        new = _without_dust(state, state.run.evaluate(x, centre.gamma))
        if state.merit.gain(centre, new) < 0 and (step > near).any():
            new = projected(state, new, paid, radii)
        gain = state.merit.gain(centre, new)
        noise = state.merit.noise(centre, new)
        unforeseen = state.merit.excess(new).any(axis=0) & ~paid.any(axis=0)
        unforeseen[examination.rows.which] = False
        if unforeseen.any() and (step > NEAR * radii).any():
            return None
        if gain <= noise:
            state.tries[self] += 1
        # Within the blur a step closes rows at a price that only their exact multipliers show.
        closing = found.holds and (step <= near).all() and gain > -np.inf
        closing = closing and state.merit.violation(new) <= state.merit.violation(centre) + noise
        if (gain < -noise and not closing) or state.tries[self] > LEVEL_STEPS:
            return None
        state.move_to(new)
        state.multipliers = np.where(paid.any(axis=0), state.multipliers, multipliers)
        if found.holds and not unforeseen.any() and (step <= negligible + RELATIVE * radii).all():
            return True
        length = float((step / radii).max())
        converges = length < HIT * self._last_length
        self._last_length = length
        return False if converges else None


def _without_dust(state: State, point: Evaluation) -> Evaluation:
    """Zero has no rounding error to hide in, so what is left of it is cleared if that is no worse."""
    dust = (point.x != 0) & (np.abs(point.x) <= MET * ROUNDING * state.radii.extent)
    if not dust.any():
        return point
    cleared = state.run.evaluate(np.where(dust, 0.0, point.x), point.gamma)
    return cleared if state.merit.gain(point, cleared) >= 0 else point


def restored(state: State, lengths: Vector) -> Vector:
    """The point that Newton's method finds nearest to the state's, and on the rows it misses."""
    point = state.point
    rows = np.ones(len(state.merit.penalties), dtype=bool)
    question = Question(state.problem, point, Affine.constants(0.0), rows, state.merit.tightening)
    near = np.maximum(NEAR * lengths, state.run.limits(point).activity(point.x))
    return _newton_point(Examination(question, near, 0 * near), lengths, near)[1]


def projected(state: State, point: Evaluation, paid: Mask, radii: Vector) -> Evaluation:
    """`point`, moved by the shortest steps back onto the curved rows that are not `paid`, for as
    long as that lowers the penalty function. So a step may follow them whatever their penalties."""
    merit = state.merit
    rows = ~paid.any(axis=0)
    for _ in range(PROJECTIONS):
        if not point.is_finite or not (merit.excess(point) * state.inexact_rows * rows).any():
            break
        question = Question(state.problem, point, Affine.constants(0.0), rows, merit.tightening)
        near = np.maximum(NEAR * radii, state.run.limits(point).activity(point.x))
        x = _newton_point(Examination(question, near, 0 * near), radii, radii, 1 / radii)[1]
        nearer = state.run.evaluate(x, point.gamma)
        if not merit.improves(point, nearer):
            break
        point = nearer
    return point


def _newton_point(
    examination: Examination, radii: Vector, allowed: Vector, slope: Vector | float = 0.0
) -> tuple[Balance, Vector]:
    problem = examination.site.problem
    x = examination.site.point.x
    lengths = examination.system.completed(radii)
    assumed = examination.pieces.assumed() or frozenset()
    found = examination.balance(assumed, True, lengths, examination.allowed(allowed, slope), 1)
    x = problem.clipped(x + found.step[: len(x)])
    bounds = examination.bounds
    binding = bounds.which[found.multipliers[bounds.rows] > 0]
    x[binding % max(len(x), 1)] = np.append(problem.lower, problem.upper)[binding]
    return found, x
