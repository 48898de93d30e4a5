"""The paper's Algorithm 1, step for step, with its feasibility problem (Feas)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.algorithm.certificate import Measures
from pyomo_adc.algorithm.divergence import Divergence
from pyomo_adc.algorithm.entry import NO_OBJECTIVE, enter, exact_rows
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.run import Run, Step
from pyomo_adc.algorithm.settings import PowerSchedule, Settings
from pyomo_adc.algorithm.subproblem import Goal
from pyomo_adc.algorithm.units import Units
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.evaluation import Evaluation, error_above
from pyomo_adc.graph.problem import Problem, Role

PAPER_WEIGHT = 5.0
TINY = 0.05  # the paper's weight would freeze a variable or an objective that is smaller
ROOM = 1e-9  # a tightened row counts as met within this, in its own unit
SMALLEST_GAMMA = 1e-4  # to which the offset is raised to make room
PENALISED_GAMMA = 1e-2  # a larger first gamma would erase the start of a penalised run
LARGEST_PENALTY = 1e7
FEASIBILITY_STEPS = 200  # in which (Feas) must gain a twentieth, or give up on this gamma
PINCHED = 1e3  # a multiplier, with the row and the objective in their own units


def paper_lengths(problem: Problem, settings: Settings) -> Vector:
    """The user's own units, but for tiny variables when no weight is given."""
    tiny = (problem.scales < TINY / 10) & (settings.proximal_weight is None)
    return np.where(tiny, problem.scales, 1.0)


class Plain:
    def __init__(self, run: Run, x: Vector) -> None:
        self.run, self.problem, settings = run, run.problem, run.settings
        self.schedule = settings.schedule or PowerSchedule()
        self.weight = settings.proximal_weight or PAPER_WEIGHT
        self.start = enter(run, x, self.schedule.gamma(0))
        self.exact = exact_rows(self.problem, self.start)
        self.natural = Units.at(self.problem, self.start, self.problem.scales)
        tiny = self.natural.objective < TINY and settings.proximal_weight is None
        objective = self.natural.objective / (10 * PAPER_WEIGHT) if tiny else 1.0
        rows = np.where(self.natural.rows < TINY, self.natural.rows, 1.0)
        self.units = Units(paper_lengths(self.problem, settings), objective, rows)
        self.divergence = Divergence(run, self.start, self.natural.objective)
        self.penalised, self.penalty = self.problem.roles == Role.NO_INTERIOR, 1.0
        self.zoom = 1.0
        if self.penalised.any():
            self._lower_gamma_to(PENALISED_GAMMA)

    def solve(self) -> Outcome:
        run, tolerance, x = self.run, self.run.settings.tolerance, self.start.x
        while True:
            centre, goal = self._strictly_feasible(x)
            step, measures = self._inner_loop(goal, centre)
            if self._is_pinched(step):
                continue
            accuracy, point = self.schedule.accuracy(run.k), run.judge(step.new)
            tail = (goal.tightening / self.units.rows).max(initial=0.0)
            longest = accuracy / (self.weight + measures.smoothness)
            eta = measures.eta(self.weight, step.length)
            passed = max(tail + accuracy, longest) <= tolerance  # (39)
            passed &= run.k >= run.settings.min_outer_iterations
            if passed and point.feasible and (eta <= tolerance or not self.penalised.any()):
                beta = max(
                    step.length,
                    tail + measures.gaps.max(initial=0.0) / max(1, self.units.objective),
                )
                return run.success(Ending.STATIONARY, point, step, goal, eta, beta)
            if not point.feasible and self.penalised[point.worst]:
                self._raise_penalty(passed)
            elif passed and not point.feasible and self.schedule.gamma(run.k) < 1e-9:
                raise Stop(Ending.NO_SOLUTION)
            elif passed and not point.feasible:
                self._lower_gamma_to(self.schedule.gamma(run.k) / 2)
            x = step.centre.x  # line 12
            run.k += 1

    def _inner_loop(
        self, goal: Goal, centre: Evaluation, kind: str = "true"
    ) -> tuple[Step, Measures]:
        """Lines 3 to 11: majorize and minimise until (29) holds."""
        accuracy, first, record = self.schedule.accuracy(self.run.k), len(self.run.history), np.inf
        if kind == "feasibility":
            accuracy = min(accuracy, self.run.settings.tolerance)
        while True:
            step = self.run.require(self.run.step(kind, goal, centre, self.weight, self.zoom))
            self.zoom = float(np.clip(10 * step.length, 1e-5, 1.0))
            measures = Measures.of(self.problem, goal, step)
            short = step.length <= accuracy / (self.weight + measures.smoothness)
            if short and measures.gaps.max(initial=0.0) <= accuracy:
                return step, measures
            if kind == "feasibility":
                if step.predicted < 0.95 * record:
                    first, record = len(self.run.history), step.predicted
                idle = len(self.run.history) - first >= FEASIBILITY_STEPS
                if idle or self._has_room(goal, step.new):
                    return step, measures
            centre = step.new
            self.divergence.check(centre)

    def _strictly_feasible(self, x: Vector) -> tuple[Evaluation, Goal]:
        """A centre that meets the tightened rows, by (Feas) if `x` does not. Where the tightening
        leaves no room the offset is raised; rows with no interior are penalised."""
        schedule, first = self.schedule, x
        while True:
            centre = enter(self.run, x, self.schedule.gamma(self.run.k))
            goal = self._goal(centre)
            elastic = np.where(self.exact, np.inf, 1.0 * ~self.penalised)
            search = replace(
                goal,
                penalties=elastic,
                objective=NO_OBJECTIVE,
                units=replace(self.units, objective=1.0),
            )
            if not self._has_room(search, centre):
                centre = self._inner_loop(search, centre, "feasibility")[0].new
            if self._has_room(search, centre):
                excess = np.maximum(self.problem.rows(centre.values) + goal.tightening, 0.0)
                return centre, replace(goal, tightening=goal.tightening - excess * (elastic == 1))
            x = centre.x
            if self.schedule.gamma(self.run.k) > SMALLEST_GAMMA:
                self._lower_gamma_to(self.schedule.gamma(self.run.k) / 4)
            elif (self.problem.excess(centre.values) > 1e-2 * self.natural.rows)[
                ~self.penalised
            ].any():
                raise Stop(Ending.NO_SOLUTION)
            else:
                self.penalised = self.penalised | (search.shortfalls(self.problem, centre) > 0)
                self.schedule, x = schedule, first
                self._lower_gamma_to(PENALISED_GAMMA)

    def _goal(self, centre: Evaluation) -> Goal:
        problem = self.problem
        if not self.exact.all():
            self.run.judge(centre)  # the true multipliers there improve the estimate of the drift
        tightening = error_above(problem.rows, centre.drift() + centre.margin())
        penalties = np.where(self.penalised, self.penalty, np.inf)
        return Goal(
            self.units, penalties, tightening * ~(self.penalised | self.exact), problem.objective
        )

    def _is_pinched(self, step: Step) -> bool:
        """A row with no interior leaves the subproblem one point, at a huge multiplier. The steps
        are then short although the point is not stationary, so that row gets a penalty."""
        prices = (
            step.multipliers * self.units.objective * self.natural.rows / self.natural.objective
        )
        pinched = (prices > PINCHED) & ~self.exact & ~self.penalised
        if pinched.any():
            self.penalised = self.penalised | pinched
            self._lower_gamma_to(PENALISED_GAMMA)
        return bool(pinched.any())

    def _has_room(self, goal: Goal, point: Evaluation) -> bool:
        return bool(
            (
                goal.shortfalls(self.problem, point) * self.units.rows <= ROOM * self.natural.rows
            ).all()
        )

    def _raise_penalty(self, passed: bool) -> None:
        """The envelope lets a penalised row be violated by about `penalty * gamma`."""
        if self.penalty >= LARGEST_PENALTY:
            raise Stop(Ending.NO_SOLUTION)
        if passed:
            self.penalty *= 3
            self._lower_gamma_to(self.schedule.gamma(self.run.k) / 10)

    def _lower_gamma_to(self, gamma: float) -> None:
        offset = max(gamma, 1e-10) ** (-1 / self.schedule.rho) - self.run.k
        self.schedule = replace(
            self.schedule, offset=max(self.schedule.offset, float(np.ceil(offset)))
        )
