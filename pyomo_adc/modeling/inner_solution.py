"""Solving an `OptimalValue`'s inner problem, and matching its solution to Pyomo components."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_adc.convex.affine import NO_VALUES, Vector
from pyomo_adc.errors import ModelError, SolverFailure
from pyomo_adc.inner.follower import Follower
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.sharding import solve_now
from pyomo_adc.inner.stack import Stack
from pyomo_adc.modeling.duals import agreed, declared_duals
from pyomo_adc.modeling.inner_block import InnerBlock
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.modeling.inner_reader import InnerReader
from pyomo_adc.nonlinear.solving import solved
from pyomo_adc.reading.components import dual_sign
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Substitution, leaves
from pyomo_adc.reading.term import InnerSolution
from pyomo_adc.watch import Watch


class InnerReading(NamedTuple):
    """What a reading leaves behind, so that the family's report can be loaded into the block."""

    problem: InnerProblem
    substitution: Substitution
    is_follower: bool  # whether the outer problem has the inner variables too
    #: Of a follower's own reading in a solve. Without it, the outer problem has its multipliers.
    follower: Follower | None = None


class SolvableBlock(InnerBlock):
    """The value of an `OptimalValue`, and the inner values, duals and reduced costs to load."""

    def _inner(self, reader: Reader) -> InnerProblem:
        """Read the problem that is declared on the block. An inner variable in an outer one's place
        is refused, and so is a follower without variables."""
        replacements = [new for _, new in reader.substitution.pairs]
        for leaf in filter(self._owns, leaves(replacements)) if replacements else ():
            raise ModelError(
                f"'{leaf.name}' is an inner variable of '{self.name}', so it cannot stand for an "
                "outer one there. Keep the outer variable, and tie the two by a constraint."
            )
        linked = {id(variable) for variable, _ in self._links}
        reading = InnerReader(self, reader, linked)
        is_bare = self._exposed and not reading.variables
        if is_bare and all(id(variable) in linked for variable in self._variables()):
            raise ModelError(
                f"'{self.name}' has expose=True, but no inner variable. Declare the follower's "
                "variables on its block, or list those that are declared elsewhere in `inner=`."
            )
        return reading.read()

    def _value(self) -> float:
        """Solve the inner problem, or those of a stacked term, at the outer variables' current
        values."""
        with self._frozen() as reader:
            if self._stacked is not None:
                stack, weights = self._stacked._read(reader)
                return self._stacked.sense * float(solve_now(stack).value @ weights)
            inner = self._inner(reader)
            return inner.sense * (float(_solved_at(inner).value[0]) + inner.outer.constant)

    def _solution(self, reading: InnerReading, report: Optima) -> InnerSolution:
        """The inner values, duals and reduced costs. A follower's values come from the outer
        problem."""
        if self._exposed and not reading.is_follower:
            return InnerSolution()  # a copy: the variables belong to the follower itself
        inner = reading.problem
        y = report.y[0]
        if inner.shift is not None:
            y = y - inner.shift @ report.inputs[0]
        values = [] if reading.is_follower else list(zip(inner.variables, y.tolist(), strict=False))
        values += self._linked_values(reading)
        duals: Iterable[tuple[ConstraintData, float]] = _duals(inner, report.mu[0])
        if reading.is_follower and declared_duals(self):
            is_chosen = reading.follower is None or reading.follower.multipliers is not None
            duals = agreed(self, duals, values, is_chosen)
        return InnerSolution(values, duals, _reduced_costs(inner, report), reading.substitution)

    def _unreported_solution(
        self, reading: InnerReading, values: Vector, with_prices: bool
    ) -> InnerSolution | None:
        """Solve the problem as it was read. This comes after any time limit, so a follower, whose
        values the outer problem has, is solved only for its prices."""
        if reading.substitution.key != self._standing.key:
            return None
        if reading.is_follower and not with_prices:
            return InnerSolution(self._linked_values(reading), substitution=reading.substitution)
        with suppress(ModelError, SolverFailure):
            optima = _solved_at(reading.problem, values)
            if np.isfinite(optima.value[0]):
                return self._solution(reading, optima)
        return None

    def _linked_values(self, reading: InnerReading) -> list[tuple[VarData, float]]:
        """Each linked variable, with the value of what it stands for."""
        with reading.substitution.evaluated():
            return [(v, pyo.value(outer)) for v, outer in self._links if not v.fixed]

    def _constraints_at(self, reading: InnerReading, rows: Sequence[int]) -> list[ConstraintData]:
        sources = reading.problem.rows
        found = ComponentSet(sources[row][0] for row in rows if row < len(sources))
        return [constraint for constraint in found if constraint is not None]

    def _unused_solution(self) -> InnerSolution:
        """Solve the inner problem at the current values. Nothing is loaded if it has no optimum."""
        if self._stacked is not None:
            return InnerSolution()
        with self._frozen(self._standing) as reader:
            inner = self._inner(reader)
        with np.errstate(all="ignore"):
            optima = _solved_at(inner)
        if not np.isfinite(optima.value[0]):
            return InnerSolution()
        return self._solution(InnerReading(inner, self._standing, self._exposed), optima)


def _solved_at(inner: InnerProblem, values: Vector = NO_VALUES) -> Optima:
    """Solve the problem at these values of the slots. A frozen reading's needs none."""
    if isinstance(inner.data, Stack):
        return solve_now(replace(inner.data, frozen=values) if len(values) else inner.data)
    answer = solved(inner.data, {slot: float(values[slot]) for slot in inner.data.inputs}, Watch())
    if np.isnan(answer.value):
        raise SolverFailure(f"no optimum of the inner problem '{inner.data.name}' was found")
    mu, nu = np.split(answer.multipliers[None], [len(inner.rows)], axis=1)
    return Optima(np.array([answer.value]), answer.y[None], mu, nu, 0 * mu, np.empty((1, 0)))


def _reduced_costs(inner: InnerProblem, report: Optima) -> Iterator[tuple[VarData, float, float]]:
    """The change of the inner objective per unit of the bound that holds each variable."""
    multipliers = np.array(report.nu[0])
    if inner.shift is not None:  # the bounds of shifted variables are the last rows
        bounded = np.zeros(len(multipliers), dtype=bool)
        bounded[: len(inner.variables)] = [v.has_lb() or v.has_ub() for v in inner.variables]
        multipliers[inner.shift.any(axis=1) & bounded] = report.mu[0][len(inner.rows) :]
    for variable, multiplier in zip(inner.variables, multipliers.tolist(), strict=False):
        if not np.isnan(multiplier):
            yield variable, 0.0 - inner.sense * multiplier, inner.sense  # never -0.0


def _duals(inner: InnerProblem, multipliers: Vector) -> Iterator[tuple[ConstraintData, float]]:
    """The inner problem's own duals. It is a generator, since few callers want them."""
    for (constraint, right), multiplier in zip(inner.rows, multipliers.tolist(), strict=False):
        if constraint is not None and not np.isnan(multiplier):
            yield constraint, -inner.sense * multiplier * dual_sign(constraint, right)
