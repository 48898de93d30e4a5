"""Descents from other starting points, for all of a model or for one part at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pyomo_adc.algorithm.accelerated import SATURATED
from pyomo_adc.algorithm.descent import Aim
from pyomo_adc.algorithm.rough import HOPELESS
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.convex.affine import Affine, Indices, Mask, group_sum
from pyomo_adc.graph.protocols import searching
from pyomo_adc.search.starts import CYCLE
from pyomo_adc.search.strategy import USUAL, Strategy

SPARE_STEPS = 150  # beyond those of the first descent, which may have stopped where it began
PER_OPTIMUM = 3  # more starts, for each further local optimum that a model with terms has shown
SAME_OPTIMUM = 1e-3  # of the objective: what rough descents into one basin may differ by
RESCUES = 3  # starts that any model gets while no point is feasible, or the best lies in a flat


class OtherStarts(Strategy):
    """A model with terms gets other values for all variables. Any other gets them at first only
    for those that came with no value.

    Parts of the model that no node links reach their local optima independently. So the best point
    takes over each part in which a descent did better. Once there is a success, descents are rough.
    """

    name = "other starts"

    def priority(self) -> float | None:
        search = self.search
        statement = search.job.statement
        self._optima: list[float] = []
        self._has_terms = statement is not None and statement.has_terms
        self._unset = np.isnan(self.problem.start) | self._has_terms
        is_local = search.shared.context.exact and not self.problem.is_convex
        return USUAL if is_local and not search.has_integers else None

    def turns(self, effort: float) -> float:
        search = self.search
        restarts = bool(searching(search.shared.graph.evaluators))  # they have starts of their own
        restarts |= search.job.leader is not None and search.job.leader.jumps  # and so have scans
        usual = CYCLE if self._unset.any() and not restarts else 0
        usual += PER_OPTIMUM * max(len(self._optima) - 1, 0) * (self._has_terms and not restarts)
        count = math.ceil(search.settings.effort * (1 + usual)) - 1 if search.job.statement else 0
        is_flat = search.examined is not None and search.examined[1].detail == SATURATED
        return count if self.incumbents.feasible and not is_flat else max(count, 0) + RESCUES

    def run(self) -> Iterator[None]:
        search = self.search
        steps = len(search.history.entries) + SPARE_STEPS
        labels = self._parts()
        has_parts = (
            len(np.unique(labels[self.problem.graph.is_node])) > 1
            and self._has_terms
            and not search.is_led
        )
        is_coupled = has_parts and _couple(self.problem.rows, labels)
        is_separable = has_parts and not is_coupled
        own = labels[self.problem.graph.variables]
        for number in itertools.count(1):
            best = self.incumbents.feasible
            chosen: Mask = self._unset | (number > CYCLE) | (not self._unset.any())
            base = search.start
            if is_coupled and best is not None and number % 2 == 0:
                chosen, base = own == search.random.choice(own), best.x
            x = self.problem.clipped(np.where(chosen, search.starts.numbered(number), base))
            aim = Aim.FULL if self.incumbents.certified is None else Aim.ROUGH
            outcome = search.descend(x, aim, x, steps, is_cut_off=not is_separable)
            found = outcome.point
            if found is not None and found.feasible and outcome.detail != HOPELESS:
                self._note(found)
                if best is not None and is_separable:
                    self._recombine(best, found, labels)
            yield

    def _note(self, point: Point) -> None:
        """Count the point's local optimum, if it is new."""
        value = point.objective
        if not np.isclose(self._optima, value, SAME_OPTIMUM, self.incumbents.accuracy).any():
            self._optima.append(value)

    def _recombine(self, one: Point, other: Point, labels: Indices) -> None:
        """Offer the point that has each part from whichever is better there."""
        problem = self.problem
        changes = group_sum(labels, problem.costs * (other.values - one.values), len(labels))
        if (changes < 0).any() and (changes > 0).any():
            is_better = changes[labels[problem.graph.variables]] < 0
            self.search.offer(np.where(is_better, other.x, one.x))

    def _parts(self) -> Indices:
        """By slot, the part of the graph that it belongs to."""
        problem = self.problem
        size = problem.graph.size
        point = self.search.run.true_evaluation(self.search.best_x)
        reads = [sample.slopes.gathered(slots, size) for slots, _, sample in point.layers()]
        return sum(reads, Affine.of(np.arange(size))).components(size)[:size]


def _couple(rows: Affine, labels: Indices) -> bool:
    """Whether some row reads slots with different labels."""
    some = np.zeros(len(rows), dtype=np.intp)
    some[rows.rows] = labels[rows.columns]
    return bool((some[rows.rows] != labels[rows.columns]).any())
