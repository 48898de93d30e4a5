"""Solving an `OptimalValue`'s inner problem, and matching its solution to Pyomo components."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_adc.budget import Budget
from pyomo_adc.convex.affine import NO_VALUES, Affine, Vector
from pyomo_adc.errors import ModelError, NotConvex, SolverFailure
from pyomo_adc.graph.form import Form, unstack
from pyomo_adc.inner.follower import Follower
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.sharding import solve_now
from pyomo_adc.inner.stack import Stack
from pyomo_adc.levels.duals import as_stack
from pyomo_adc.levels.level import Answer, Level, first, substituted
from pyomo_adc.levels.oracle import Oracles
from pyomo_adc.levels.tools import Tools
from pyomo_adc.modeling.duals import agreed, declared_duals
from pyomo_adc.modeling.inner_block import InnerBlock
from pyomo_adc.modeling.inner_contents import inner_contents
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.modeling.inner_reader import InnerReader
from pyomo_adc.modeling.level_reader import LevelReader
from pyomo_adc.nonlinear.solving import solved
from pyomo_adc.reading.components import dual_sign
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Substitution, leaves
from pyomo_adc.reading.term import InnerSolution
from pyomo_adc.subsolvers.pyomo_backend import global_solver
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
        contents, variables = inner_contents(self, reader)
        is_bare = self._exposed and not variables
        if is_bare and all(id(variable) in linked for variable in self._variables()):
            raise ModelError(
                f"'{self.name}' has expose=True, but no inner variable. Declare the follower's "
                "variables on its block, or list those that are declared elsewhere in `inner=`."
            )
        if contents.terms or contents.special_sets or any(v.is_integer() for v in variables):
            return self._as_level(reader)
        try:
            return InnerReader(self, reader).read()
        except NotConvex as error:
            if self._assumes_convex:
                raise
            return self._as_level(reader, str(error))

    def _as_level(self, reader: Reader, doubt: str = "") -> InnerProblem:
        """Read the block with the terms on it. Together they may be an ordinary LP."""
        reading = LevelReader(self, reader)
        level, constant = reading.level(doubt)
        slots = np.array(list(reading.inputs), dtype=np.intp)
        frozen = np.array(reading.frozen_values)
        inputs = Affine.constants(frozen[slots]) if reader.frozen else Affine.of(slots)
        variables = inner_contents(self, reader)[1]
        sense, rows, layout = reading.sense, reading.sources, reading.layout
        if not level.is_lp:
            return InnerProblem(level, sense, Form(constant), variables, rows, None, layout, inputs)
        cost = first(level.functions)
        (outer,) = unstack(
            substituted(cost.entries(cost.columns < level.inputs), inputs) + constant
        )
        data = replace(as_stack(level, slots), frozen=frozen if reader.frozen else None)
        return InnerProblem(data, sense, outer, variables, rows, None, layout)

    def _value(self) -> float:
        """Solve the inner problem, or those of a stacked term, at the outer variables' current
        values."""
        with self._frozen() as reader:
            if self._stacked is not None:
                stack, weights = self._stacked._read(reader)
                return self._stacked.sense * float(solve_now(stack).value @ weights)
            inner = self._inner(reader)
            return inner.sense * (_minimum(_solved_at(inner)) + inner.outer.constant)

    def _solution(self, reading: InnerReading, report: Optima | Answer) -> InnerSolution:
        """The inner values, duals and reduced costs. A follower's values come from the outer
        problem."""
        if self._exposed and not reading.is_follower:
            return InnerSolution()  # a copy: the variables belong to the follower itself
        inner = reading.problem
        if isinstance(report, Answer):
            assert inner.layout is not None
            return InnerSolution(inner.layout.values(report), substitution=reading.substitution)
        y = report.y[0]
        if inner.shift is not None:
            y = y - inner.shift @ report.inputs[0]
        values = [] if reading.is_follower else list(zip(inner.variables, y.tolist(), strict=False))
        values += self._linked_values(reading.substitution)
        multipliers = report.mu[0]
        if inner.layout is not None:
            values = self._nested_values(reading, y)
            multipliers = multipliers * inner.layout.scales(len(multipliers))
        duals: Iterable[tuple[ConstraintData, float]] = _duals(inner, multipliers)
        if reading.is_follower and declared_duals(self):
            is_chosen = reading.follower is None or reading.follower.multipliers is not None
            duals = agreed(self, duals, values, is_chosen)
        return InnerSolution(values, duals, _reduced_costs(inner, report), reading.substitution)

    def _nested_values(self, reading: InnerReading, y: Vector) -> list[tuple[VarData, float]]:
        """The values of the variables of an LP into which terms were merged. The leader may have
        chosen another optimum than `y` for a follower, so a follower's terms are solved anew."""
        inner = reading.problem
        assert inner.layout is not None
        if reading.is_follower:
            y = np.append([v.value for v in inner.variables], y[len(inner.variables) :])
        return inner.layout.values(Answer(0.0, y), is_whole=not reading.is_follower)

    def _unreported_solution(
        self, reading: InnerReading, values: Vector, with_prices: bool
    ) -> InnerSolution | None:
        """Solve the problem as it was read. No time limit covers this, so a follower is solved only
        if its duals are wanted: the outer problem has its values already."""
        if reading.substitution.key != self._standing.key:
            return None
        if reading.is_follower and not with_prices and reading.problem.layout is None:
            linked = self._linked_values(reading.substitution)
            return InnerSolution(linked, substitution=reading.substitution)
        with suppress(ModelError, SolverFailure):
            optima = _solved_at(reading.problem, values)
            if np.isfinite(_minimum(optima)):
                return self._solution(reading, optima)
        return None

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
        if not np.isfinite(_minimum(optima)):
            return InnerSolution()
        return self._solution(InnerReading(inner, self._standing, self._exposed), optima)


def _minimum(found: Optima | Answer) -> float:
    return found.value if isinstance(found, Answer) else float(found.value[0])


def _solved_at(inner: InnerProblem, values: Vector = NO_VALUES) -> Optima | Answer:
    """Solve the problem at these values of the slots. A frozen reading's needs none."""
    if isinstance(inner.data, Level):
        assert inner.inputs is not None
        with np.errstate(all="ignore"):
            oracles = Oracles(Tools(Budget(Watch()), global_solver))
            return oracles.answer(inner.data, inner.inputs(values))
    if isinstance(inner.data, Stack):
        return solve_now(replace(inner.data, frozen=values) if len(values) else inner.data)
    answer = solved(inner.data, inner.data.inputs_at(values), Watch())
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
        moves = abs(inner.shift).sum(axis=1) > 0
        multipliers[moves & bounded] = report.mu[0][len(inner.rows) :]
    for variable, multiplier in zip(inner.variables, multipliers.tolist(), strict=False):
        if not np.isnan(multiplier):
            yield variable, 0.0 - inner.sense * multiplier, inner.sense  # never -0.0


def _duals(inner: InnerProblem, multipliers: Vector) -> Iterator[tuple[ConstraintData, float]]:
    """The inner problem's own duals. It is a generator, since few callers want them."""
    for (constraint, right), multiplier in zip(inner.rows, multipliers.tolist(), strict=False):
        if constraint is not None and not np.isnan(multiplier):
            yield constraint, -inner.sense * multiplier * dual_sign(constraint, right)
