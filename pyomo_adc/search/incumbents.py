"""The best point and the best bound of a search. Nothing else decides what is better."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.algorithm.radii import first_lengths
from pyomo_adc.algorithm.settings import Settings
from pyomo_adc.audit.feasibility import GAIN, Point, gains
from pyomo_adc.audit.gap import accuracy, relative_gap, sought_gap
from pyomo_adc.convex.propagation import largest
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem

WRONG = 1e-5  # of the objective's parts: a point so far past a bound refutes it
DEFAULT_GAP = 1e-4  # as HiGHS, Gurobi and CPLEX have it


class Standing(NamedTuple):
    """The best feasible objective, the bound and their gap, in the user's sense. Each is infinite
    while it is unknown."""

    objective: float
    bound: float
    gap: float


class Incumbents:
    """Points have true values and whole integers. Objectives and bounds are for minimising."""

    def __init__(self, problem: Problem, gap: float | None, on_gain: Callable[[], None]) -> None:
        """`on_gain` is called whenever the point or the bound has clearly improved."""
        self._problem = problem
        self._on_gain = on_gain
        self._evaluation: Evaluation | None = None
        self._announced: Point | None = None
        self.sought_gap = DEFAULT_GAP if gap is None else gap
        #: The best feasible point, or else the one that misses the constraints least.
        self.best: Point | None = None
        self.certified: Outcome | None = None  # the best success
        self.bound = -np.inf
        self.was_refuted = False  # whether a point has been clearly below some bound
        #: No point is likely to be better, though that is not proved.
        self.floor = -float(largest(-problem.objective, problem.graph.intervals)[0])
        self.gains = 0  # how often the best point has clearly improved

    @property
    def feasible(self) -> Point | None:
        """The best point, if it is feasible."""
        return self.best if self.best is not None and self.best.feasible else None

    def offer(self, point: Point, evaluation: Evaluation) -> None:
        """Keep a point if it is the best. `evaluation` is the true one that it was judged on."""
        best = self.best
        if best is not None and _rank(point) >= _rank(best):
            return
        self.best = point
        self._evaluation = evaluation
        vars(self).pop("accuracy", None)
        if self.refutes(self.bound):
            self.bound = -np.inf
            self.was_refuted = True
        if gains(point, self._announced) and self._is_resolved(point, self._announced):
            self._announced = point
            self.gains += 1
            self._on_gain()

    def certify(self, outcome: Outcome) -> None:
        """Keep a success if it is the best."""
        assert outcome.point is not None
        if self.certified is None or outcome.point.beats(self.certified.point):
            self.certified = outcome

    def raise_bound(self, bound: float) -> None:
        """Note a proved bound. It is dropped once a point refutes it."""
        if self.refutes(bound):
            self.was_refuted = True
        elif bound > self.bound:
            self.bound = bound
            self._on_gain()

    def _is_resolved(self, point: Point, other: Point | None) -> bool:
        """Whether `point` gains on `other` by more than they are uncertain."""
        is_close = other is not None and other.feasible and point.feasible
        return gains(point, other, GAIN, self.accuracy if is_close else 0.0)

    def outdoes(self, other: Point, settings: Settings) -> bool:
        """Whether the best point is better than another by more than the tolerances explain. Near
        zero, they are shares of the objective's least change over the first radii."""
        assert self.best is not None and self._evaluation is not None
        problem = self._problem
        changes = np.abs(problem.costs) * self._evaluation.change(first_lengths(problem))
        least = changes[changes > 0].min() if changes.any() else 0.0
        unseen = self.accuracy + settings.feasibility_tolerance * least
        return gains(self.best, other, settings.tolerance, unseen)

    def refutes(self, bound: float) -> bool:
        """Whether the best point is clearly below this bound."""
        best = self.feasible
        if best is None or best.objective >= bound:
            return False
        parts = self._problem.objective.magnitudes.along(np.abs(best.values))[0]
        return bool(best.objective < bound - WRONG * parts - self.accuracy)

    @cached_property
    def accuracy(self) -> float:
        """How far the objective is uncertain near the best point."""
        evaluation = self._evaluation
        if evaluation is None or not evaluation.is_finite:
            return 0.0
        travel = np.abs(evaluation.x - self._problem.clipped(self._problem.start))
        return accuracy(self._problem, evaluation, travel)

    def gap_of(self, point: Point | None, bound: float | None = None) -> float:
        """The relative gap between a feasible point and the bound; infinite without either."""
        bound = self.bound if bound is None else bound
        if point is None or not point.feasible or bound == -np.inf:
            return np.inf
        if not bound < point.objective:
            return 0.0
        return relative_gap(self._problem, point.objective, bound, self.accuracy)

    @property
    def is_proved(self) -> bool:
        """Whether the bound proves the best point, to within the gap that is sought."""
        return self.gap_of(self.best) <= self.sought_gap

    @property
    def fine_gap(self) -> float:
        """The gap to aim for. It is less than the one that is sought if a constant cancels most of
        the best objective."""
        best = self.feasible
        if best is None:
            return self.sought_gap
        return sought_gap(self._problem, best.objective, self.sought_gap)

    @property
    def is_closed(self) -> bool:
        """Whether the best point is within `fine_gap` of the bound."""
        return self.gap_of(self.best) <= self.fine_gap

    @property
    def is_at_floor(self) -> bool:
        """Whether the best point is within `fine_gap` of the `floor`, so no better is likely."""
        return self.gap_of(self.best, self.floor) <= self.fine_gap

    @property
    def standing(self) -> Standing:
        """The best objective, the bound and the gap, as the user sees them."""
        sense = self._problem.sense
        objective = np.inf if self.feasible is None else self.feasible.objective
        return Standing(sense * objective + 0.0, sense * self.bound + 0.0, self.gap_of(self.best))


def _rank(point: Point) -> tuple[bool, float]:
    """Feasible points by objective, and then the others by their violation."""
    return not point.feasible, point.objective if point.feasible else point.violation
