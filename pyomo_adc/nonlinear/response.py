"""The values that a written-out inner problem's variables take at its optimum."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_adc.budget import DESCENT
from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.response import TIED, Multipliers, Obstacle, Optimality, Response
from pyomo_adc.nonlinear.problem import Limit, Parametric, by_inner_slot
from pyomo_adc.nonlinear.solving import Answer, solved
from pyomo_adc.watch import Watch

CURVED = 1e-3  # of the largest value: a curved cost lets a solution move by the root of its error


@dataclass
class NonlinearResponse(Response):
    """The outer slots that hold the variables of `problem`, and any multipliers of it."""

    problem: Parametric
    slots: Indices  # of its variables
    is_exposed: bool
    is_dual: bool = False  # whether `problem` is the dual of the user's
    multipliers: Multipliers | None = None
    #: For each norm: the slots of its subgradient, and its arguments.
    norms: list[tuple[list[int], list[Formula]]] = field(default_factory=list)
    #: Its limits and its Lagrangian's gradient, if its optimality conditions were written.
    written: tuple[Affine, Affine] | None = None
    work = DESCENT
    _last: tuple[dict[int, float], Answer] | None = None

    @property
    def name(self) -> object:
        return self.problem.name

    @property
    def is_relaxed(self) -> bool:
        return self.multipliers is None

    @property
    def optimality(self) -> Optimality | None:
        if self.written is None or self.norms or not self.is_exposed:
            return None
        limits, gradient = self.written
        inputs = np.array(self.problem.inputs, dtype=np.intp)
        return Optimality(inputs, self.slots, gradient, True, limits, self.problem.sides)

    def is_refuted(self, values: Vector, sizes: Vector, watch: Watch) -> bool:
        """Whether the cost is further from the minimum than errors of `CURVED * sizes` explain.

        The optimality conditions alone can mislead: a row's tolerance grows with its slopes, so if
        a huge multiplier multiplies an input of zero, they seem to hold anywhere.
        """
        if self.is_relaxed:
            return False
        inputs = self.problem.inputs_at(values)
        answer = self._answer(inputs, watch)
        if not np.isfinite(answer.value):
            return False
        body = self.problem.cost.body
        known = inputs | by_inner_slot(values[self.slots])
        scales = [sizes[slot] if slot >= 0 else sizes[self.slots[~slot]] for slot in body.slots]
        point = np.array([known[slot] for slot in body.slots])
        excess = abs(body.value_at(known) - answer.value) - CURVED * abs(answer.value)
        if not excess > 0:  # as is usual, which spares the derivatives
            return False
        _, gradient, _ = body.held_at_kinks(point).derivatives(point)
        return bool(excess > CURVED * np.abs(gradient) @ scales)

    def note_optimum(self, values: Vector) -> None:
        assert self.multipliers is not None
        inputs = self.problem.inputs_at(values)
        y = values[self.slots]
        cost = self.problem.cost.body.value_at(inputs | by_inner_slot(y))
        self._last = inputs, Answer(cost, y, self.multipliers.functions(values))

    def fill(self, values: Vector, watch: Watch) -> bool:
        """Solve the problem, and write its variables, its multipliers and each norm's subgradient
        `v / |v|` into `values`. Returns False if it has no optimum."""
        inputs = self.problem.inputs_at(values)
        answer = self._answer(inputs, watch)
        if not np.isfinite(answer.value):
            return False
        values[self.slots] = answer.y
        if self.multipliers is not None:
            self.multipliers.fill(values, np.nan_to_num(answer.multipliers))
        known = inputs | by_inner_slot(answer.y)
        for slots, pieces in self.norms:
            entries = np.array([piece.value_at(known) for piece in pieces])
            values[slots] = entries / positive(np.array(np.linalg.norm(entries)))
        return True

    def obstacle(self, values: Vector, watch: Watch) -> Obstacle | None:
        """The conflict, if the inputs make the problem infeasible. An infeasible dual means that
        the user's problem is unbounded."""
        if not self.problem.moves_limits:
            return None
        answer = self._answer(self.problem.inputs_at(values), watch)
        if answer.value != np.inf:
            return None
        fault = "unbounded" if self.is_dual else "infeasible"
        return Obstacle(str(self.name), fault, (), answer.detail)

    def fill_worst(self, values: Vector, slopes: Vector, watch: Watch) -> bool:
        """Maximise `slopes @ values` over the points whose cost is optimal to within `TIED`.
        Returns whether that gained more than a solver's error."""
        problem = self.problem
        inputs = self.problem.inputs_at(values)
        own = slopes[self.slots]
        own[problem.first_kink :] = 0.0  # the user has no such variables, so no ties in them
        optimum = self._answer(inputs, watch).value
        if not own.any() or not np.isfinite(optimum):
            return False
        most = Formula.linear(-optimum - TIED * abs(optimum), {})
        optimal = Limit(Formula.combined("add", [problem.cost.body, most]), self.name)
        cost = Formula.linear(0.0, {~at: -slope for at, slope in enumerate(own.tolist())})
        face = replace(problem, cost=Limit(cost, self.name), limits=[*problem.limits, optimal])
        answer = solved(face, inputs, watch)
        if not np.isfinite(answer.value):
            return False
        size = np.abs(np.append(answer.y, list(inputs.values()))).max()
        if not own @ (answer.y - values[self.slots]) > CURVED * np.abs(own).max() * size:
            return False
        values[self.slots] = answer.y
        return True

    def _answer(self, inputs: dict[int, float], watch: Watch) -> Answer:
        """The solution at `inputs`. The last one is kept, since it is often asked for again."""
        if self._last is None or self._last[0] != inputs:
            self._last = inputs, solved(self.problem, inputs, watch)
        return self._last[1]
