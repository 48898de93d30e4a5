"""Reading an `OptimalValue` block as an LP, a QP or a nonlinear problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyomo.core.base.constraint import ConstraintData

from pyomo_adc.convex.affine import NO_VALUES
from pyomo_adc.graph.form import Form, add, stack
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.inner.assembly import Box, with_cost, without_cost
from pyomo_adc.inner.stack import Stack
from pyomo_adc.modeling.hints import Scalar
from pyomo_adc.modeling.inner_block import InnerBlock
from pyomo_adc.modeling.inner_contents import checked_bounds, inner_contents
from pyomo_adc.modeling.inner_forms import InnerForms
from pyomo_adc.modeling.inner_problem import InnerProblem, RowSource, decoupled
from pyomo_adc.naming import Name
from pyomo_adc.nonlinear.epigraph import plainly_rises, without_kinks
from pyomo_adc.nonlinear.problem import Limit, Parametric
from pyomo_adc.nonlinear.proofs import vetted
from pyomo_adc.nonlinear.quadratic import polynomial
from pyomo_adc.reading.components import sides
from pyomo_adc.reading.reader import Reader


class InnerReader:
    """One reading of a block that has continuous variables, and no terms or SOS sets."""

    def __init__(self, block: InnerBlock, reader: Reader) -> None:
        self._block = block
        self._reader = reader
        self._contents, self.variables = inner_contents(block, reader)
        self._objective = self._contents.objectives[0]
        self._sense = float(int(self._objective.sense))
        self._forms = InnerForms(block, reader, self.variables)
        #: Each `left <= right` or `left == right`: its constraint, its sides, and which it is.
        self._relations = [(c, *side) for c in self._contents.constraints for side in sides(c)]
        self._leeways: dict[int, float] = {}  # of the linear constraints, by their `id`

    def read(self) -> InnerProblem:
        """An LP or a convex QP if the problem is one, at least once variables stand for its kinks.
        Otherwise it is a nonlinear problem. Raise `NotConvex` unless it is proved or assumed
        convex."""
        cost, outer = self._forms.cost(self._objective, self._sense)
        rows, leeways = self._linear_rows()
        if cost is not None and len(rows) == len(self._relations):
            equal = [equal for *_, equal in self._relations]
            found = self._quadratic(cost, outer, rows, equal, leeways)
            if found is not None:
                return found
        return self._with_formulas(self._parametric())

    def _with_formulas(self, problem: Parametric) -> InnerProblem:
        """The problem as an LP or a convex QP, if it is one and its kinks are harmless; or else as
        it is, with its convexity proved or assumed."""
        builder = self._reader.builder
        cost = polynomial(problem.cost.body)
        rows, equal, curved = problem.split_limits()
        found = None
        if cost is not None and not curved:
            leeways = [limit.leeway for limit in problem.limits]
            found = self._quadratic(cost, Form(), rows, equal, leeways, len(problem.kinks))
            if found is not None and plainly_rises(problem, cost, rows, builder.interval):
                return found
        inputs = {slot: builder.nodes[slot].interval for slot in problem.inputs}
        problem = vetted(problem, inputs, self._block._assumes_convex, self._reader.watch)
        has_bounded_kink = np.isfinite(problem.upper[problem.first_kink :]).any()
        if found is not None and not (problem.is_assumed or has_bounded_kink):
            return found
        sources = self._sources(len(problem.limits))
        return InnerProblem(problem, self._sense, Form(), self.variables, sources)

    def _linear_rows(self) -> tuple[list[Form], list[float]]:
        """`left - right` for each relation that is linear, and its leeway. The part of the leeway
        that is due to fixed variables is kept in `_leeways`."""
        rows = []
        leeways = []
        for constraint, left, right, _ in self._relations:
            self._reader.watch.check()
            form = self._forms.linear_row(left, right)
            if form is not None:
                leeway = self._leeways[id(constraint)] = self._reader.leeway(left, right)
                if self._forms.has_folded:
                    leeway += self._forms.folded_leeway(left - right, constraint)
                rows.append(form)
                leeways.append(leeway)
        return rows, leeways

    def _sources(self, count: int) -> list[RowSource]:
        """The sources of so many rows, of which those past the relations belong to kinks."""
        sources: list[RowSource] = [(c, right) for c, _, right, _ in self._relations]
        return sources + [(None, None)] * (count - len(sources))

    def _parametric(self) -> Parametric:
        """The problem as a minimum of formulas, with variables for its kinks."""
        objective = self._objective
        body = self._forms.formula(objective.expr, objective)
        cost = Formula.combined("add", [body], self._sense)
        limits = [
            self._limit(constraint, left - right, is_equality)
            for constraint, left, right, is_equality in self._relations
        ]
        lower, upper = self._bounds()
        given = Parametric(Name(self._block), Limit(cost, Name(objective)), limits, lower, upper)
        return without_kinks(given)

    def _limit(self, constraint: ConstraintData, difference: Scalar, is_equality: bool) -> Limit:
        """A constraint as a formula. A constant body within its leeway of zero becomes zero."""
        self._reader.watch.check()
        body = self._forms.formula(difference, constraint)
        leeway = self._leeways.get(id(constraint), 0.0)
        leeway += self._forms.folded_leeway(difference, constraint)
        is_met = leeway and not body.slots and abs(body.value(NO_VALUES)) <= leeway
        body = Formula.linear(0.0, {}) if is_met else body
        return Limit(body, Name(constraint), is_equality, leeway=leeway)

    def _quadratic(
        self,
        cost: Form,
        outer: Form,
        rows: list[Form],
        equal: list[bool],
        leeways: list[float],
        kinks: int = 0,
    ) -> InnerProblem | None:
        """The LP or QP `min {cost + outer : rows <= 0}`, with equalities where `equal` says so. It
        is None if the cost is not convex."""
        bounds = self._bounds(kinks)
        sources = self._sources(len(rows))
        paired = [s for _, left, right in cost.products for s in (*left.linear, *right.linear)]
        data = without_cost(Name(self._block), stack(rows), equal, bounds, paired, leeways)
        # The row that holds an exposed cost to its optimal value is measured from zero.
        is_from_zero = self._block._exposed and not self._reader.frozen
        found = with_cost(data, cost, None if is_from_zero else self._box, self._reader.shared)
        if found is None:
            return None
        data, square, own = found
        problem = InnerProblem(data, self._sense, add([outer, own]), self.variables, sources)
        if self._reader.frozen:
            data = replace(data, frozen=np.array(self._forms.frozen_values))
            return replace(problem, data=data, outer=self._forms.folded(problem.outer))
        return problem if square is None else decoupled(problem, square)

    def _bounds(self, kinks: int = 0) -> Box:
        """The bounds of the inner variables, and of free ones for so many kinks."""
        ends = [*map(checked_bounds, self.variables), *[ANYWHERE] * kinks]
        lower, upper = np.array(ends).reshape(-1, 2).T
        return lower, upper

    def _box(self, data: Stack) -> Box:
        """The bounds of the inputs, and then of the variables."""
        if self._reader.frozen:
            low = high = np.array(self._forms.frozen_values)[data.inputs[0]]
        else:
            ends = [self._reader.builder.nodes[slot].interval for slot in data.inputs[0]]
            low, high = np.reshape(ends, (-1, 2)).T
        return np.concatenate([low, data.lower[0]]), np.concatenate([high, data.upper[0]])
