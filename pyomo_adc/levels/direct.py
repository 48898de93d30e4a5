"""A search in the space of the inputs that needs only true values, which may jump."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_adc.algorithm.outcome import Ending
from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.levels.game import Game

NAME = "direct search"
MOST_INPUTS = 6  # with more, a poll costs more than a round of cuts and gains less
SAMPLES = 5  # for each input, in one batch
IDLE_BATCHES = 3  # in a row, after which more seldom gain
FIRST_STEP = 0.25  # of an input's range
LAST_STEP = 1e-4  # of it: the default gap
OPEN_RANGE = 10.0  # times the size of its start, for an input that has no bound


def free_inputs(game: Game) -> Indices:
    """The slots of the inputs that a search may set."""
    slots = np.intersect1d(game.linking, list(game.base.statement.variables)).astype(np.intp)
    slots = np.setdiff1d(slots, game.values)
    return slots[np.diff(game.base.ends[slots]).ravel() > 0]


class DirectSearch:
    """Samples, and then steps along the axes and in random directions, which halve as they fail."""

    def __init__(self, game: Game) -> None:
        self._game = game
        self._random = np.random.default_rng(game.tools.settings.seed)
        self._slots = slots = free_inputs(game)
        base = game.base
        self._origin = np.clip(np.nan_to_num(game.start), *base.ends.T)
        start = self._origin[slots, None]
        around = start + OPEN_RANGE * (1 + np.abs(start)) * np.array([-1.0, 1.0])
        self._ends = np.where(np.isfinite(base.ends[slots]), base.ends[slots], around)
        self._integer = base.integer[slots]
        is_plain = np.isin(game.linking, list(base.statement.variables)).all()
        self._can_set = bool(is_plain and not np.isin(game.values, game.linking).any())
        #: Whether the inputs are few, and not all binary.
        self.suits = self._can_set and len(slots) <= MOST_INPUTS and not base.is_binary[slots].all()
        self._trials = self._sampled_descent()

    def advance(self, work: float) -> bool:
        """Search on for about this much work. Return whether there is more to do."""
        budget = self._game.budget
        end = budget.spent + work
        while budget.spent < end:
            with self._game.turn(NAME):
                if next(self._trials, None) is None:
                    return False
        return True

    def from_a_vertex(self) -> dict[str, Any]:
        """Descend from a random corner of the base. Return its entry of `results.adc.starts`."""
        game = self._game
        began = game.budget.watch.elapsed
        objective = np.inf
        with game.turn("starts"):
            draft = game.base.copy()
            draft.bound(self._slots, self._ends)
            draft.cost = Affine.of(self._slots, self._random.normal(size=len(self._slots))).total()
            point = game.solve(draft, 1.0).point
            if point is not None:
                objective = game.visit(point, is_whole=False)
                descent = self._descent(point[self._slots], objective) if self.suits else ()
                objective = min(descent, default=objective)
        is_found = objective < np.inf
        return {
            "status": (Ending.STALLED if is_found else Ending.NO_SOLUTION).value,
            "objective": game.base.statement.sense * objective + 0.0 if is_found else None,
            "seconds": game.budget.watch.elapsed - began,
        }

    def _sampled_descent(self) -> Iterator[float]:
        """Descend from the best of each batch of samples, for as long as that gains."""
        game = self._game
        count = SAMPLES * len(self._slots)
        low, high = self._ends.T
        yield self._value(self._placed(self._origin[self._slots]))
        idle = 0
        while idle < IDLE_BATCHES:
            before = game.cutoff
            strata = np.array([self._random.permutation(count) for _ in self._slots]).T
            shares = (strata + self._random.random(strata.shape)) / count
            samples = self._placed(low + shares * (high - low))
            objectives = []
            for x in samples:
                objectives.append(self._value(x))
                yield objectives[-1]
            if min(objectives) < np.inf:
                yield from self._descent(samples[np.argmin(objectives)], min(objectives))
            idle = 0 if game.objective < before else idle + 1

    def _descent(self, x: Vector, objective: float) -> Iterator[float]:
        """Yield the best objective after each trial."""
        widths = np.diff(self._ends).ravel()
        step = FIRST_STEP
        axes = np.eye(len(x))
        while step >= LAST_STEP and (~self._integer | (2 * step * widths >= 1)).any():
            slanted = self._random.uniform(-1, 1, (len(x) * (len(x) > 1), len(x)))
            for direction in np.concatenate([axes, -axes, slanted, -slanted]):
                trial = self._placed(x + step * widths * direction)
                found = self._value(trial)
                yield min(found, objective)
                if found < objective - self._game.accuracy:
                    x, objective = trial, found
                    break
            else:
                step /= 2

    def _placed(self, x: Vector) -> Vector:
        return np.clip(np.where(self._integer, np.round(x), x), *self._ends.T) + 0.0

    def _value(self, x: Vector) -> float:
        point = self._origin.copy()
        point[self._slots] = x
        return self._game.visit(point, is_whole=False)
