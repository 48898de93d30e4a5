"""The inner loop as the paper has it: subproblem (30), until (29) holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_adc.algorithm.loop import Trial
from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.paper_units import PaperUnits
from pyomo_adc.algorithm.planning import slot_radii
from pyomo_adc.algorithm.radii import SPAN
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.projection import NEAR
from pyomo_adc.algorithm.subproblem import Plan, Step
from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.convex.program import LINEAR_KINDS, Kind
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.protocols import Approximating

PATIENCE = 4000  # steps. (Feas) gives up when it would need more at its present pace.


def _moduli(point: Evaluation) -> Vector:
    """By slot, the `l` that its approximation brings."""
    moduli = np.zeros(point.graph.size)
    for slots, evaluator, sample in point.layers():
        if isinstance(evaluator, Approximating):
            moduli[slots] = evaluator.modulus(sample) * (sample.gamma > 0)
    return moduli


@dataclass(frozen=True)
class Measures:
    """What a step of (30) says about stationarity, as in the proof of Proposition 7."""

    length: float
    gap: float  # the largest between a model in use and its function, at the new point
    smoothness: float  # the l of Assumption 3
    eta: float  # the residual: the proximal term's slope, and each model's times its multiplier

    @staticmethod
    def of(step: Step, units: PaperUnits) -> Measures:
        """Measure a step. `eta = (lambda + sum of multiplier * l) * length`, where each slot's `l`
        is weighted by its influence on the Lagrangian."""
        merit = step.subproblem.merit
        problem = merit.problem
        centre = step.centre
        used = step.subproblem.model.used
        length = units.length(step.new.x - centre.x)
        gaps = np.where(used, centre.gaps(step.new), 0.0).max(axis=0)
        multipliers = np.abs(step.multipliers)
        if not step.solution.multipliers:  # the penalty bounds a multiplier that is not known
            elastic = step.subproblem.plan.elastic.any(axis=0)
            active = problem.rows(step.new.values) + merit.tightening > -NEAR * units.rows
            multipliers = np.where(elastic & (active | problem.equal), merit.penalties, 0.0)
        weights = np.abs(problem.costs) + problem.rows.magnitudes.transposed(multipliers, len(gaps))
        influence = step.new.influence(weights) / units.objective
        turns = np.where(used, centre.turns(step.new, units.lengths), 0.0).max(axis=0)
        curved = float(influence @ turns) / (length or 1.0)
        moduli = _moduli(centre)
        eta = (units.weight + influence @ moduli + curved) * length
        smoothness = moduli.max(initial=0.0) + curved
        return Measures(length, float(gaps.max(initial=0.0)), float(smoothness), float(eta))


class PaperSteps:
    """Lines 4 to 6 of Algorithm 1. The centre moves only when the next step is taken, so the last
    step's centre is still the state's point when (29) holds."""

    def __init__(self, units: PaperUnits, kind: str) -> None:
        self._units = units
        self._kind = kind
        self._expected = 1.0  # the next step's length, for the solver's sake alone
        self._moves = units.lengths  # the last step, by variable
        self._accuracy = np.inf
        self._elastic = np.zeros(0, dtype=bool)
        self.last: Step | None = None

    def restart(self, accuracy: float, elastic: Mask) -> None:
        """Begin an inner loop. `accuracy` is both epsilon and delta, and the `elastic` sides get a
        penalised slack."""
        self._accuracy = accuracy
        self._elastic = elastic
        self.last = None

    def is_settled(self, state: State) -> bool:
        """(29): the last step is at most `delta / (lambda + l)` long, and no model errs by more
        than `epsilon` at its end."""
        if self.last is None:
            return False
        return self.measures.length <= self.longest and self.measures.gap <= self._accuracy

    @property
    def longest(self) -> float:
        """The longest step that (29) accepts: `delta / (lambda + l)`."""
        return self._accuracy / (self._units.weight + self.measures.smoothness)

    def true_step(self, state: State) -> bool:
        """Move to the last step's point, solve (30) there, and measure the new step."""
        if self.last is not None:
            state.move_to(self.last.new)
        step = self.last = state.last = self._solve(state).required()
        self.measures = Measures.of(step, self._units)
        self._moves = np.abs(step.new.x - step.centre.x)
        # Other cones than squares lose accuracy when they are magnified.
        magnifies = step.subproblem.program.kinds <= LINEAR_KINDS | {Kind.SQUARES}
        self._expected = max(self.measures.length, self.longest) if magnifies else 1.0
        return True

    def reduced_costs(self) -> Vector | None:
        """By slot, the Lagrangian's derivative at the last step's point, with zero for variables
        that are not at a bound. None if the solver gave no multipliers."""
        step = self.last
        assert step is not None
        if not step.solution.multipliers:
            return None
        problem = step.subproblem.merit.problem
        lagrangian = problem.objective + (problem.rows * step.multipliers).total()
        slopes = step.new.tangents(lagrangian).transposed(np.ones(1), problem.graph.size)
        x = step.new.x
        inside = np.minimum(x - problem.lower, problem.upper - x) > NEAR * self._units.lengths
        slopes[problem.graph.variables[inside]] = 0.0
        return slopes

    def _merit(self, state: State) -> tuple[Merit, Mask]:
        """The function to minimise, and the sides that are constraints."""
        return state.merit, state.problem.sides & ~self._elastic

    def _expected_length(self, centre: Evaluation) -> float:
        """The length to scale the next step for: at most `lambda / (lambda + l)`, since an
        envelope's curvature shortens every step."""
        weight = self._units.weight
        return min(self._expected, weight / (weight + _moduli(centre).max(initial=0.0)))

    def _expected_moves(self, centre: Evaluation, merit: Merit, length: float) -> Vector:
        """By variable, the move to scale the next step for. A variable that rests under a huge cost
        gets a shorter one, or that cost would hide the others from the solver."""
        units = self._units
        slopes = centre.influence(merit.problem.costs)[centre.graph.variables]
        lengths = np.minimum(units.lengths, SPAN * units.weight * units.objective / slopes)
        return np.clip(self._moves, length * lengths, length * units.lengths)

    def _solve(self, state: State) -> Step:
        units = self._units
        merit, hard = self._merit(state)
        expected = self._expected_length(state.point)
        radius = slot_radii(state.point, self._expected_moves(state.point, merit, expected))
        proximal = units.weight * units.objective / units.lengths**2
        plan = Plan(radius, expected * units.rows, hard, self._elastic, proximal)
        return state.run.step(self._kind, merit, state.point, plan)


class Feasibility(PaperSteps):
    """(Feas): the same inner loop on the violation of the tightened rows."""

    trials: Sequence[Trial] = ()

    def __init__(
        self, units: PaperUnits, merit: Merit, sides: Mask, room: Vector, accuracy: float
    ) -> None:
        super().__init__(replace(units, objective=1.0), "feasibility")
        self.restart(accuracy, sides)
        self._own = merit
        self._room = room

    def missed(self, point: Evaluation) -> Mask:
        """The sides that `point` misses by more than a solver's error."""
        return self._elastic & (self._own.excess(point) > self._room)

    def is_settled(self, state: State) -> bool:
        """Whether (29) holds, no side is missed, or the violation falls too slowly to reach
        zero."""
        step = self.last
        if step is None:
            return False
        left = self._violation(step.new)
        before = self._violation(step.centre)
        crawls = left > PATIENCE * (before - left)
        return crawls or not self.missed(step.new).any() or super().is_settled(state)

    def _merit(self, state: State) -> tuple[Merit, Mask]:
        return self._own, state.exact

    def _violation(self, point: Evaluation) -> float:
        """The objective of (Feas): the weighted violation of its sides."""
        return float(self._own.penalties @ (self._own.excess(point) * self._elastic).sum(axis=0))
