"""A convex model with integers. Its step is the model itself, or with cuts a relaxation of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NoReturn

import numpy as np

from pyomo_adc.algorithm.descent import Aim
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.subproblem import Step
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.errors import TimeLimit
from pyomo_adc.graph.cut_pool import CutPool
from pyomo_adc.graph.protocols import is_decomposed
from pyomo_adc.search.integers import IntegerSteps, is_binary, is_curved, other_than
from pyomo_adc.search.strategy import FIRST, Strategy

#: For the relaxation, which only gives a centre and cuts. Later ones cut no integer point off.
FIRST_STEPS = 20


class OuterApproximation(Strategy):
    """Mixed-integer steps raise the bound, and continuous solves at their integers give points and
    cuts. With large sums of optimal values that is Benders' method."""

    name = "outer approximation"
    least_turns = 1
    proves = True

    def priority(self) -> float | None:
        return FIRST if self.search.has_integers and self.problem.is_convex else None

    def run(self) -> Iterator[None]:
        search = self.search
        self._steps = steps = IntegerSteps(search)
        self._pools = {e: CutPool() for e in search.run.graph.evaluators if is_decomposed(e)}
        x = search.best_x
        # A MILP needs no centre and no cuts, and its solver begins with the relaxation anyway.
        is_milp = not (self._pools or is_curved(self.problem)) and steps.centre(x).is_finite
        steps.solver.is_one_of_many = not is_milp
        last = self._alternate(x if is_milp else self._relaxed(FIRST_STEPS))
        if last.solution.is_timed_out and not self.incumbents.is_proved:
            raise TimeLimit
        if not last.is_solved and self.incumbents.certified is None:
            self._relaxed()
            if last.status is Status.INFEASIBLE and self.incumbents.feasible is None:
                raise steps.no_integer_point()
        yield

    def _alternate(self, x: Vector) -> Step:
        """Take steps until the gap is closed or one brings nothing new, and return the last."""
        search = self.search
        incumbents = self.incumbents
        solver = self._steps.solver
        settled: list[Vector] = []  # integers whose best point is known, yet which came back
        while True:
            best = incumbents.feasible
            centre = self._steps.centre(x if best is None else best.x)
            self._learn_cuts()
            solver.starts_at_centre = best is not None and not settled
            remaining = self.problem.with_more(other_than(self.problem, settled))
            step = self._steps.step(remaining, centre, self._pools)
            self._note_bound(step.solution, bool(settled))
            if incumbents.is_closed or not step.is_solved:
                return step
            found = step.solution.point[step.subproblem.x]
            is_repeated = search.key(found) in search.tried
            outcome = search.descend(found, Aim.FULL)
            has_new_cuts = self._learn_cuts()
            if incumbents.is_closed or step.status is not Status.OPTIMAL:
                return step
            if incumbents.is_proved:
                if solver.gap <= incumbents.fine_gap:
                    return step  # the solver can do no better than it has
                solver.gap = incumbents.fine_gap
            elif is_repeated and not has_new_cuts:
                if not self._can_exclude(outcome):
                    return step
                settled.append(found)

    def _learn_cuts(self) -> bool:
        """Pool the tangents at the points that the graph remembers. Returns whether any is new."""
        graph = self.search.run.graph
        known = sum(map(len, self._pools.values()))
        for evaluator, pool in self._pools.items():
            for values, sample in reversed(graph.memories[graph.evaluators.index(evaluator)]):
                pool.learn(values[graph.graph.variables], values, sample)
        return sum(map(len, self._pools.values())) > known

    def _can_exclude(self, outcome: Outcome) -> bool:
        """Whether a row may cut off the integers of `outcome`. Their best point must be known, and
        all integers that are not fixed must be binary."""
        problem = self.problem
        is_known = outcome.is_certified or outcome.ending is Ending.INFEASIBLE
        is_free = problem.integer & (problem.lower < problem.upper)
        return is_known and bool((is_free == is_binary(problem)).all())

    def _relaxed(self, steps: float = np.inf) -> Vector:
        """Solve the continuous relaxation, raise the bound to its optimum, and return its point. If
        it is infeasible, the audit names the conflict."""
        search = self.search
        relaxed = search.relax(search.start, Aim.FULL, steps)
        if relaxed.ending is Ending.UNBOUNDED:
            self._stop_at_ray(relaxed)
        if relaxed.is_certified and relaxed.point is not None:
            self.incumbents.raise_bound(relaxed.point.objective)
        return search.start if relaxed.point is None else relaxed.point.x

    def _note_bound(self, solution: Solution, has_left_out: bool) -> None:
        """Raise the bound to the step's. If the step left out some integers, the bound is at most
        the best objective, since those are known to be no better."""
        best = self.incumbents.feasible
        reached = np.inf if best is None else best.objective
        if solution.status is Status.INFEASIBLE and has_left_out and best is not None:
            self.incumbents.raise_bound(reached)
        elif solution.bound is not None:
            bound = min(solution.bound, reached) if has_left_out else solution.bound
            self.incumbents.raise_bound(bound)

    def _stop_at_ray(self, relaxed: Outcome) -> NoReturn:
        """End a search whose relaxation is unbounded. With rational data, a linear model that has
        an integer point is then unbounded too (Meyer). Any other is proved so only with its
        integers fixed."""
        problem = self.problem
        feasibility = replace(problem, objective=problem.objective * 0.0)
        x = self.search.start if relaxed.point is None else relaxed.point.x
        step = self._steps.step(feasibility, self._steps.centre(x), {})
        if step.status is Status.INFEASIBLE:
            raise self._steps.no_integer_point()
        if step.is_solved:
            self.search.descend(step.solution.point[step.subproblem.x], Aim.FULL)
        if self.incumbents.feasible and not problem.graph.layers and not len(problem.exclusions):
            raise Stop(
                Ending.UNBOUNDED,
                "The model has a feasible integer point, and its linear relaxation is unbounded.",
            )
        raise Stop(
            Ending.STALLED,
            "The model is unbounded if its integer variables may take any real value. "
            "Give the variables bounds.",
        )
