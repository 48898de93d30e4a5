"""The default method: the paper's double loop, with a fast descent as its inner loop."""

from __future__ import annotations

import numpy as np

from pyomo_adc.algorithm.descent import Descent, Verdict
from pyomo_adc.algorithm.entry import enter
from pyomo_adc.algorithm.outcome import Ending, Outcome, Point, Stop
from pyomo_adc.algorithm.probe import break_ties, search
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.units import finer_floors
from pyomo_adc.convex.affine import Vector

FIRST_GAMMA, GAMMA_RATIO, LAST_GAMMA = 1.0, 0.25, 1e-9
PATIENCE = 25  # true steps in a row that gain next to nothing
SWINGS = 5  # changes of units, before the penalty rises
ROWS_FIRST = 1e5  # a penalty beside which the objective hardly counts
ESCAPES = 200


class Accelerated:
    def __init__(self, run: Run, x: Vector) -> None:
        self.run, self.tolerance = run, run.settings.tolerance
        self.descent = Descent(run, enter(run, x, self._gamma()))
        self._first: Vector | None = self.descent.point.x
        self._searched = self._returned = False
        self._escapes = self._swings = 0

    def solve(self) -> Outcome:
        run, descent = self.run, self.descent
        while True:
            final = self._is_final()
            verdict = self._stationary(
                self.tolerance if final else max(self.tolerance, self._gamma() / 10)
            )
            point, distance = self._polished() if final else (run.judge(descent.point), 0.0)
            if final and point.feasible and run.k >= run.settings.min_outer_iterations:
                if max(verdict.eta, verdict.beta) <= self.tolerance:
                    ending = Ending.OPTIMAL if run.problem.is_convex else Ending.STATIONARY
                    beta = verdict.beta + distance
                    return run.success(ending, point, verdict.step, descent.goal, verdict.eta, beta)
                if self._is_last():
                    raise Stop(Ending.STALLED)
            shortfall = descent.goal.shortfalls(run.problem, descent.point).max(initial=0.0)
            hopeless = final and shortfall > self.tolerance + 10 * verdict.beta
            if not point.feasible and (hopeless or self._is_last()):
                self._start_again_with_the_rows_first()
                continue
            if self._is_violated():  # the tightening may leave room at the next gamma
                descent.penalty = min(descent.penalty, 100.0)
            run.k += 1
            descent.move_to(enter(run, descent.point.x, self._gamma()))

    def _start_again_with_the_rows_first(self) -> None:
        """The objective may have led away from every feasible point while the penalty was low."""
        descent, first, self._first = self.descent, self._first, None
        if first is None or not len(self.run.problem.objective.values):
            raise Stop(Ending.NO_SOLUTION)
        descent.penalty = ROWS_FIRST
        descent.move_to(enter(self.run, first, self._gamma()))

    def _is_final(self) -> bool:
        """Whether the approximations are close enough to certify."""
        schedule = self.run.settings.schedule
        return self._is_last() or self._gamma() <= self.tolerance / (1 if schedule else 100)

    def _is_last(self) -> bool:
        return self.descent.point.is_true or self._gamma() <= LAST_GAMMA

    def _gamma(self) -> float:
        schedule, k = self.run.settings.schedule, self.run.k
        return schedule.gamma(k) if schedule else max(FIRST_GAMMA * GAMMA_RATIO**k, LAST_GAMMA)

    def _stationary(self, tolerance: float) -> Verdict:
        """The inner loop. It ends at a true step that passes the test, with the rows met and no
        better point found nearby; or when it can do no more."""
        descent, idle, enough = self.descent, 0, 1e-2 * tolerance**2
        while True:
            before, goal = descent.point, descent.goal
            descent.trial_steps(enough)
            if descent.refit_units() and descent.point is not before:
                # A row's unit may swing between two points, and its weight in the merit with it.
                self._swings += bool(descent.goal.is_elastic.any())
                if self._swings == SWINGS:
                    self._swings = 0
                    descent.raise_penalty()
                continue
            verdict = descent.true_step()
            gain = goal.merit(descent.problem, before) - goal.merit(descent.problem, descent.point)
            # Beside an infinite slope, as at a root's zero, steps stay tiny however far the goal.
            crawls = verdict.beta < tolerance and verdict.eta > 1e3 * tolerance
            idle = idle + 1 if gain < 10 * tolerance**2 or crawls else 0
            passed = max(verdict.eta, verdict.beta if descent.point.is_true else 0.0) <= tolerance
            violated = self._is_violated()
            if not violated and descent.ease_penalty(verdict.step):
                continue
            if not passed and idle < (3 if violated else PATIENCE):
                enough /= 10
            elif self._goes_on(verdict, violated):
                idle, enough = 0, 1e-2 * tolerance**2
            else:
                return verdict

    def _goes_on(self, verdict: Verdict, violated: bool) -> bool:
        """At a stall: whether a larger penalty, a tie, a search or finer units give more to do."""
        descent, best = self.descent, self.run.best
        if violated and descent.penalty < 100 and descent.raise_penalty():
            return True
        if not self._is_final() and self.run.k:
            return False
        tries_ties = self._escapes < ESCAPES and not (violated and descent.penalty > 1e3)
        if tries_ties and break_ties(descent, verdict.step.used):
            self._escapes += 1
            return True
        if not self._is_final():
            return False
        if not violated and descent.discount_unpaid():
            self._searched = False
            return True
        if not self._searched:
            self._searched = True
            if search(descent):
                return True
        if violated and descent.raise_penalty():
            return True
        if violated and best is not None and best.feasible and not self._returned:
            self._returned, descent.penalty = True, 1e3
            descent.move_to(enter(self.run, best.x, self._gamma()))
            return True
        return self._shrinks()

    def _is_violated(self) -> bool:
        descent = self.descent
        shortfall = descent.goal.shortfalls(descent.problem, descent.point).max(initial=0.0)
        if not shortfall or not descent.point.is_true:
            return bool(shortfall > 1e-7)
        return (
            self.run.judge(descent.point).relative > 0.3 * self.run.settings.feasibility_tolerance
        )

    def _shrinks(self) -> bool:
        descent = self.descent
        finer = finer_floors(descent.problem, descent.point, descent.floors)
        if finer is not None:
            descent.floors = finer
            descent.restart_units()
        return finer is not None

    def _polished(self) -> tuple[Point, float]:
        """The point, and how far the polish moved it. A limit may jump at a round number that the
        approximations only approach, so rounding is tried, and kept if it is truly better."""
        run, descent = self.run, self.descent
        best, x = run.judge(descent.point), descent.point.x
        for digits in () if descent.point.is_true else (10, 8, 6, 5):
            grid = 10.0 ** (np.floor(np.log10(descent.goal.units.lengths)) - digits)
            other = run.judge(
                run.evaluate(run.problem.clipped(np.round(x / grid) / (1 / grid)), 0.0)
            )
            gain = (best.objective - other.objective) / descent.goal.units.objective
            if other.feasible and (not best.feasible or gain > self.tolerance):
                best = other
        return best, descent.goal.units.length(best.x - x)
