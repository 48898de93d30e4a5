"""The envelope (6) of an inner problem with a smooth cost and rows (the paper's Example 2.1).

It is the optimal value of another such problem, in which the rows see `z = u + give * w` at a cost
of `|w|^2 / 2`. A cost that is jointly convex sees `z` too, and one that is concave in `u` sees `u`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_adc.convex.affine import Indices, Vector
from pyomo_adc.errors import ModelError, SolverFailure
from pyomo_adc.graph.formula import Formula
from pyomo_adc.inner.problems import Check
from pyomo_adc.inner.results import Cut, Optima
from pyomo_adc.inner.shard import Shard, Solved
from pyomo_adc.nonlinear.problem import Limit, Parametric, by_inner_slot
from pyomo_adc.nonlinear.solving import Answer, solved
from pyomo_adc.watch import Watch

OUTSIDE = 1e-16  # a squared distance from the domain that is more than the solver's error
CUT_MARGIN = 1e-7  # a cut lies this far inside the domain, since multipliers need an interior


@dataclass
class Envelope:
    """The `InnerOracle` of one `problem`, which has no kinks."""

    problem: Parametric
    is_jointly_convex: bool  # otherwise the cost is concave in the inputs
    count = 1

    @property
    def inputs(self) -> Indices:
        return np.array([self.problem.inputs], dtype=np.intp)

    def shard(self, terms: Indices, weights: Vector) -> Shard:
        return _EnvelopeShard(self, terms, weights)


class _EnvelopeShard(Shard[Envelope]):
    def solve(self, u: Vector, scale: Vector, gamma: Vector, check: Check) -> Solved:
        """The gradient is that of the Lagrangian by the inputs. The optima have no multipliers."""
        problem = self.stack.problem
        is_joint = self.stack.is_jointly_convex
        give = scale[0] * gamma[0] ** 0.5
        cost = self._moved(problem.cost, give) if is_joint else problem.cost
        answer, moved = self._solved(cost, u[0], give, check)
        y = answer.y[None, : len(problem.lower)]
        none = np.zeros((1, 0))
        if not np.isfinite(answer.value) or np.isnan(answer.multipliers).any():
            cut = self._cut(u[0], answer, check)
            return Optima(np.array([np.inf]), y, none, none, none, u), 0 * u, np.zeros(1), [cut]
        point = dict(zip(problem.inputs, u[0].tolist(), strict=True)) | by_inner_slot(answer.y)
        through_cost = self._slopes(cost.body, point)
        through_rows = np.zeros(u.shape[1])
        for limit, price in zip(moved.limits, answer.multipliers, strict=False):
            through_rows += price and price * self._slopes(limit.body, point)
        squares = np.sum((scale[0] * (through_rows + through_cost * is_joint)) ** 2, keepdims=True)
        optima = Optima(np.array([answer.value]), y, none, none, none, u)
        return optima, (through_cost + through_rows)[None], squares, []

    def _cut(self, at: Vector, failed: Answer, check: Check) -> Cut:
        """The cut that separates `at` from its projection onto the domain. Raises an error if the
        problem is unbounded, or if `at` is in the domain after all."""
        problem = self.stack.problem
        name = str(problem.name)
        if failed.value == -np.inf:
            raise ModelError(f"The inner problem '{name}' is unbounded. Bound its variables.")
        no_cost = Limit(Formula.linear(0.0, {}), name)
        nearest, _ = self._solved(no_cost, at, np.ones(len(at)), check)
        if nearest.value == np.inf:
            return Cut(name, "infeasible", self.stack.inputs[0], 0 * at, 1.0)
        normal = -nearest.y[len(problem.lower) :]
        if not normal @ normal > OUTSIDE:
            raise SolverFailure(
                f"No optimum with multipliers was found for the inner problem '{name}'. Bound its "
                "variables to where its functions are smooth and finite."
            )
        inside = at - normal - CUT_MARGIN * normal / np.linalg.norm(normal)
        return Cut(name, "infeasible", self.stack.inputs[0], normal, -float(normal @ inside))

    def _solved(
        self, cost: Limit, at: Vector, give: Vector, check: Check
    ) -> tuple[Answer, Parametric]:
        """Minimise `cost + |w|^2 / 2`, where the rows see `at + give * w` and `w` follows `y`.
        Returns the answer and that problem."""
        problem = self.stack.problem
        own = len(problem.lower)
        w = [Formula.linear(0.0, {~(own + k): 0.5**0.5}) for k in range(len(at))]
        total = Formula.of("add", cost.body, Formula.sum_of_squares(w))
        free = np.full(len(at), np.inf)
        moved = replace(
            problem,
            cost=cost._replace(body=total),
            limits=[self._moved(limit, give) for limit in problem.limits],
            lower=np.append(problem.lower, -free),
            upper=np.append(problem.upper, free),
        )
        inputs = dict(zip(problem.inputs, at.tolist(), strict=True))
        return solved(moved, inputs, Watch(check())), moved

    def _moved(self, part: Limit, give: Vector) -> Limit:
        """The cost or a limit, with `u + give * w` in place of `u`."""
        problem = self.stack.problem
        own = len(problem.lower)
        steps = {slot: (~(own + k), float(give[k])) for k, slot in enumerate(problem.inputs)}
        operations = []
        for name, data in part.body.operations:
            if name == "affine":
                more = {steps[s][0]: steps[s][1] * w for s, w in data[1].items() if s >= 0}
                data = data[0], data[1] | more
            operations.append((name, data))
        return part._replace(body=Formula.ending_at(operations, len(operations) - 1))

    def _slopes(self, formula: Formula, point: dict[int, float]) -> Vector:
        """A formula's gradient by the inputs."""
        gradient = formula.derivatives(np.array([point[slot] for slot in formula.slots]))[1]
        by_slot = dict(zip(formula.slots, gradient.tolist(), strict=True))
        return np.array([by_slot.get(slot, 0.0) for slot in self.stack.problem.inputs])
