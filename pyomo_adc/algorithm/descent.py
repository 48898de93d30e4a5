"""Descent on a penalty function: cheap trial steps until they stall, then a true step.

A trial step is kept only if it lowers the penalty function, so it cannot undo a true step's
progress. Only a true step, which is the paper's subproblem (30), can pass the stopping test.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_adc.algorithm.certificate import Measures
from pyomo_adc.algorithm.cuts import Cuts
from pyomo_adc.algorithm.divergence import Divergence
from pyomo_adc.algorithm.entry import exact_rows
from pyomo_adc.algorithm.momentum import Momentum
from pyomo_adc.algorithm.run import Run, Step
from pyomo_adc.algorithm.subproblem import Goal
from pyomo_adc.algorithm.units import Units
from pyomo_adc.graph.evaluation import Evaluation, error_above
from pyomo_adc.graph.problem import Role

LIGHTEST, HEAVIEST = 1e-9, 1e8  # proximal weights
LARGEST_PENALTY = 1e7
ACCEPTED, GOOD = 0.1, 0.6  # ratios of the true decrease to the predicted one
TRIALS = 60  # at most, between two true steps


@dataclass(frozen=True)
class Verdict:
    step: Step
    eta: float
    beta: float


class Descent:
    def __init__(self, run: Run, point: Evaluation) -> None:
        self.run, self.problem, self.point = run, run.problem, point
        self.exact, self.penalty = exact_rows(self.problem, point), 1.0
        self.floors = self.problem.scales
        self._cuts = [Cuts(each, slots, at) for at, (slots, each, _) in enumerate(point.layers())]
        masks = [each.linearised for each in point.evaluators if each.linearised is not None]
        #: Otherwise a trial step is a majorizer step, and needs no proximal term to be safe.
        self.linearises = any(mask.any() for mask in masks)
        self.decomposes = any(
            e.decomposed is not None and e.decomposed.any() for e in point.evaluators
        )
        cautious = self.linearises or not self.exact.all()
        self.weight = run.settings.proximal_weight or (1.0 if cautious else LIGHTEST)
        self._true_weight, self._eased, self._discounts = 1.0, 0, False
        self.restart_units()
        self._divergence = Divergence(run, point, self.goal.units.objective)

    def merit(self, point: Evaluation) -> float:
        return self.goal.merit(self.problem, point)

    def noise(self) -> float:
        """Changes of the merit that rounding errors can cause."""
        size = self.goal.objective.largest(np.abs(self.point.values))[0] / self.goal.units.objective
        return 1e-14 * (10 + 10 * size + self.penalty * self.goal.is_elastic.any())

    def move_to(self, point: Evaluation) -> None:
        """Go on from another point, or at another gamma."""
        if np.any(point.gamma != self.point.gamma) and not point.is_true:
            for cuts in self._cuts:
                cuts.clear()
        self.point, self._zoom, self.weight = point, 1.0, min(self.weight, 1.0)
        self.remeasure()

    def remeasure(self, units: Units | None = None) -> None:
        problem, point = self.problem, self.point
        units = units or self._units()
        penalties = np.where(self.exact, np.inf, self.penalty)
        penalties[(problem.roles == Role.DOMAIN) & ~self.exact] = np.inf  # the centre meets them
        tightening = np.zeros(len(penalties))
        if not self.exact.all():
            errors = point.margin() + (0.0 if point.is_true else point.drift())
            tightening = (
                error_above(problem.rows, errors) * (problem.roles == Role.INEQUALITY) * ~self.exact
            )
        self.goal = Goal(units, penalties, tightening, problem.objective)

    def raise_penalty(self) -> bool:
        """False if it is already the largest."""
        if self.penalty >= LARGEST_PENALTY:
            return False
        self.penalty *= 10
        self.weight, self._zoom = min(self.weight, self.penalty), 1.0
        self.remeasure(self.goal.units)
        return True

    def ease_penalty(self, step: Step) -> bool:
        """A penalty far above every multiplier costs the objective its digits. True if lowered."""
        prices = np.abs(step.multipliers) * self.goal.units.rows * self.goal.is_elastic
        enough = 10 * max(1.0, prices.max(initial=0.0))
        if not step.solution.multipliers or self.penalty < 100 * enough or self._eased >= 3:
            return False
        self.penalty, self._zoom, self._eased = enough, 1.0, self._eased + 1
        self.remeasure()
        return True

    def models(self, radius: float | None = None) -> list[Any]:
        return [cuts.models(self.goal.units, radius) for cuts in self._cuts]

    def trial_steps(self, enough: float) -> None:
        """Until the models promise less than `enough`."""
        momentum, rejected = Momentum(), 0
        for _ in range(TRIALS):
            guess = momentum.guess(self.goal.units.lengths)
            if guess is not None and self._extrapolate(guess, momentum):
                continue
            centre, merit = self.point, self.merit(self.point)
            step = self.run.step("trial", self.goal, centre, self.weight, self._zoom, self.models())
            if not step.is_solved:
                if self.weight >= 1:
                    return
                self.weight = min(1.0, self.weight * 1e3)
                continue
            if self._strays(step):
                continue
            predicted, gain = merit - step.predicted, merit - self.merit(step.new)
            self._zoom = float(np.clip(10 * step.length, 1e-5, 1.0))
            last = predicted <= max(enough, self.noise())
            ratio = gain / predicted if predicted > 0 else 0.0
            if self.linearises and ratio < GOOD:
                self._learn(step, accepted=ratio >= ACCEPTED)
            if gain > self.noise() * last and (ratio >= ACCEPTED or last or not self.linearises):
                self._accept(step.new)
                rejected = 0
                if self.weight <= 1e-2 * self.penalty and ratio > 0.9:
                    momentum.note(centre.x, step.new.x)
            else:
                self.weight, rejected = (
                    min(self.weight * (2 if self.linearises else 100), HEAVIEST),
                    rejected + 1,
                )
                momentum.failed()
            if (
                last
                and self.weight * step.length**2 > 0.3 * predicted > self.noise()
                and ratio > 0.9
            ):
                last = self.weight <= LIGHTEST  # the weight, not the function, cut the step short
            # A majorizer that was exact all the way will most likely give the same point again.
            last |= not self.linearises and self.weight <= 1e-6 and abs(ratio - 1) < 1e-7
            if last or rejected > (20 if self.linearises else 1):
                return
            if ratio > GOOD:
                self.weight = max(self.weight / (3 if ratio < 0.95 else 10), LIGHTEST)

    def true_step(self) -> Verdict:
        run, goal, tolerance = self.run, self.goal, self.run.settings.tolerance
        weight, merit = self._true_weight, self.merit(self.point)
        zoom = float(np.clip(self._zoom, 1e-4, 1e-2))
        step = run.require(run.step("true", goal, self.point, weight, zoom, self.models(tolerance)))
        # The subproblem is strongly convex, so its exact step is no longer than its gain allows.
        reached = self.merit(step.new)
        length = min(step.length, (max(merit - min(step.predicted, reached), 0.0) / weight) ** 0.5)
        if step.predicted - merit > 1e-5 * (1 + 1e-3 * abs(merit)) * self.penalty:
            length = step.length
        measures = Measures.of(self.problem, goal, step, self.point.spread(goal.units.lengths))
        error = abs(reached - step.predicted) / self.penalty
        tail = (goal.tightening / goal.units.rows).max(initial=0.0)
        if self.decomposes:
            self._learn(step, accepted=False)
            self._true_weight = float(np.clip(2 * weight * step.length / tolerance, 1.0, 1e4))
        if reached < merit - self.noise() or self._repairs(step):
            self._accept(step.new)
        return Verdict(step, measures.eta(weight, length), max(length, error, tail))

    def _repairs(self, step: Step) -> bool:
        """Whether the step mends an exact row that the centre misses by a solver's error."""
        excess = self.problem.excess(self.point.values)
        return (
            bool(excess.any())
            and not self.run.judge(self.point).feasible
            and self.run.judge(step.new).feasible
        )

    def _extrapolate(self, guess: Any, momentum: Momentum) -> bool:
        centre = self.run.evaluate(self.problem.clipped(guess), self.point.gamma)
        if centre.is_finite:
            zoom = float(
                np.clip(10 * self.goal.units.length(guess - self.point.x), self._zoom, 1.0)
            )
            step = self.run.step("trial", self.goal, centre, self.weight, zoom, self.models())
            if step.is_solved and self.merit(step.new) < self.merit(self.point) - self.noise():
                momentum.note(centre.x, step.new.x)
                self._accept(step.new)
                return True
        momentum.failed()
        return False

    def _strays(self, step: Step) -> bool:
        """Raise the penalty if the models themselves would trade the rows for the objective."""
        if not self.goal.is_elastic.any() or self.merit(step.new) > self.merit(step.centre):
            return False
        before, after = (
            self.goal.shortfalls(self.problem, p).max() for p in (step.centre, step.new)
        )
        return bool(after > (1.1 * before if before > 0.1 else 1.0)) and self.raise_penalty()

    def _learn(self, step: Step, accepted: bool) -> None:
        goal, size = self.goal, self.problem.graph.size
        weights = goal.objective.transposed(np.ones(1) / goal.units.objective, size)
        prices = np.where(goal.is_elastic, goal.penalties / goal.units.rows, 0.0)
        weights = np.abs(weights) + self.problem.rows.magnitudes.transposed(prices, size)
        influence = np.maximum(step.centre.influence(weights), step.new.influence(weights))
        pair = (step.centre, step.new) if accepted else (step.new, step.centre)
        for cuts in self._cuts if step.new.is_finite else ():
            cuts.add(*pair, influence)

    def _accept(self, point: Evaluation) -> None:
        self.point = point
        self._divergence.check(point)
        sizes = np.minimum(np.abs(point.x), 10 * (self.problem.upper - self.problem.lower))
        if (sizes > 3 * self.goal.units.lengths).any():
            self.remeasure()

    def restart_units(self) -> None:
        self._zoom, self._least_unit = 1.0, 0.0
        self.remeasure()
        # Without a floor, an objective that flattens out would be chased for ever.
        self._least_unit = 1e-9 * self.goal.units.objective

    def discount_unpaid(self) -> bool:
        """From here on, measure without unpaid penalties, if that is much finer. True if so."""
        if self._discounts:
            return False
        units = self._units()
        if units.without_unpaid(self.problem, self.point).objective * 30 > units.objective:
            return False
        self._discounts, self._zoom, self.weight = True, 1.0, min(self.weight, 1.0)
        self.remeasure()
        return True

    def refit_units(self) -> bool:
        """Measure the units here. True if they differ much from those in use."""
        units = self._units()
        changed = not units.resembles(self.goal.units, 30.0)
        self.remeasure(units if changed else self.goal.units)
        return changed

    def _units(self) -> Units:
        units = Units.at(self.problem, self.point, self.floors)
        if self._discounts:
            return units.without_unpaid(self.problem, self.point)
        return replace(units, objective=max(units.objective, self._least_unit))
