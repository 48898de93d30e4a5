"""Reading an `OptimalValue` block into arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.atoms.quadratic import root
from pyomo_adc.graph.form import Form, add, stack
from pyomo_adc.graph.formula import Formula, Unreadable
from pyomo_adc.graph.polynomials import Polynomials, expand
from pyomo_adc.inner.smooth import SmoothProblem, probes
from pyomo_adc.inner.stack import DENSE_ENTRIES, Stack, stored
from pyomo_adc.modeling.difference import summands
from pyomo_adc.modeling.inner_problem import InnerProblem, decoupled
from pyomo_adc.naming import Name
from pyomo_adc.reading.components import Contents, bounds, sides
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.walker import Walker

LARGEST_QUADRATIC = 5000  # variables in the products of one inner objective


class InnerReader:
    """In its forms, slot `~j` is the inner variable `j`."""

    def __init__(self, block: Any, reader: Reader, linked: set[int]) -> None:
        self._block: Any = block
        self._reader, self._contents = reader, Contents(block)
        contents = self._contents
        if contents.terms:
            reader.term(contents.terms[0])  # refuses it
        if len(contents.objectives) != 1:
            found = ", ".join(f"'{objective.name}'" for objective in contents.objectives) or "none"
            raise ModelError(
                f"The inner problem '{block.name}' needs exactly one active objective, and has "
                f"{found}. Declare one on the block, and deactivate any others."
            )
        declared = (c for c in contents.variables if not c.is_reference())
        self.variables = [
            v for c in declared for v in c.values() if not v.fixed and id(v) not in linked
        ]
        self._own = {id(variable): ~at for at, variable in enumerate(self.variables)}
        self._walker = Walker(Polynomials(), self._slot, reader.term, reader.watch.check)

    def read(self) -> InnerProblem:
        objective = self._contents.objectives[0]
        sense = float(int(objective.sense))
        cost, outer = self._cost(objective, sense)
        rows: list[Form] = []
        equal: list[bool] = []
        sources, curved = [], []
        for constraint in self._contents.constraints:
            for left, right, is_equality in sides(constraint):
                form = self._linear_row(constraint, left, right)
                if form is None:
                    curved.append((constraint, left, right, is_equality))
                else:
                    rows.append(form)
                    equal.append(is_equality)
                    sources.append((constraint, right))
        if cost is None or curved:
            data = self._smooth(objective, sense, rows, equal, curved)
            sources += [(constraint, right) for constraint, _, right, _ in curved]
            return InnerProblem(data, sense, Form(), self.variables, sources)
        linear, square, own = self._arrays(cost, rows, equal, [])
        problem = InnerProblem(linear, sense, add([outer, own]), self.variables, sources)
        return decoupled(problem, square)

    def _slot(self, variable: Any) -> int | float:
        found = self._own.get(id(variable))
        if found is not None:
            return found
        if not variable.fixed and id(self._reader.owner(variable)) == id(self._block):
            raise ModelError(
                f"'{variable.name}' is on a deactivated block, yet '{self._block.name}' uses it. "
                "Fix it, or activate its block."
            )
        return self._reader.slot(variable)

    def _cost(self, objective: Any, sense: float) -> tuple[Form | None, Form]:
        """Its quadratic part, or None if it is nonlinear; and pieces in outer variables alone."""
        try:
            return self._walker(objective).scaled(sense), Form()
        except Unreadable:
            pass
        quadratic, outer = [], []
        for piece in summands(objective):
            try:
                quadratic.append(self._walker(piece))
            except Unreadable:
                if min(self._formula(piece, objective).slots, default=0) < 0:
                    return None, Form()
                outer.append(self._reader.form(piece, objective))
        return add(quadratic).scaled(sense), add(outer).scaled(sense)

    def _linear_row(self, constraint: Any, left: Any, right: Any) -> Form | None:
        try:
            form = add([self._walker(left), self._walker(right).scaled(-1.0)])
        except Unreadable:
            return None
        for _, first, second in form.products:
            for one, other in ((first, second), (second, first)):
                if max(one.linear) < 0 <= min(other.linear):
                    outer = self._reader.variables[min(other.linear)]
                    raise ModelError(
                        f"In '{constraint.name}' the outer variable '{outer}' multiplies an inner "
                        "one. Outer variables may be in the inner costs and right-hand sides, not "
                        "in its matrix. Fix it, or substitute the product as an inner variable."
                    )
        return None if form.products else form

    def _formula(self, expr: Any, component: Any) -> Formula:
        return self._reader.formula(expr, component, self._own)

    def _smooth_formula(self, expr: Any, component: Any) -> Formula:
        formula = self._formula(expr, component)
        if not formula.is_smooth:
            raise ModelError(
                f"'{component.name}' is not smooth, as an inner problem must be. Replace each abs "
                "or maximum with an inner variable that linear rows bound from below."
            )
        return formula

    def _smooth(
        self, objective: Any, sense: float, rows: list[Form], equal: list[bool], curved: list[Any]
    ) -> SmoothProblem:
        for constraint in (constraint for constraint, _, _, is_equality in curved if is_equality):
            raise ModelError(
                f"'{constraint.name}' is a nonlinear equality, so the inner problem is not convex. "
                "Make it linear, or an inequality."
            )
        cost = self._smooth_formula(sense * objective.expr, objective)
        formulas = [(c.name, self._smooth_formula(left - right, c)) for c, left, right, _ in curved]
        used = [slot for formula in (cost, *(f for _, f in formulas)) for slot in formula.slots]
        linear = self._arrays(Form(), rows, equal, used)[0]
        problem = SmoothProblem(linear, cost, formulas)
        ends = [self._reader.builder.nodes[slot].interval for slot in linear.inputs[0]]
        low, high = np.reshape(ends, (-1, 2)).T
        problem.examine(probes(np.r_[low, linear.lower[0]], np.r_[high, linear.upper[0]]))
        return problem

    def _arrays(
        self, cost: Form, rows: list[Form], equal: list[bool], more: list[int]
    ) -> tuple[Stack, Any, Form]:
        """The stack; the cost's Hessian by the inputs; and the rest of the cost in them alone."""
        matrix, count = stack(rows), len(self.variables)
        paired = {
            slot
            for _, left, right in cost.products
            for form in (left, right)
            for slot in form.linear
        }
        inputs = np.unique(
            np.fromiter([*matrix.columns[matrix.columns >= 0], *paired, *more], np.intp)
        )
        inputs = inputs[inputs >= 0]
        n = len(inputs)
        matrix.columns = np.where(
            matrix.columns < 0, n + ~matrix.columns, np.searchsorted(inputs, matrix.columns)
        )
        if len(rows) * (n + count) <= DENSE_ENTRIES:
            both = np.zeros((len(rows), n + count))
            np.add.at(both, (matrix.rows, matrix.columns), matrix.values)
        else:
            both = matrix.to_sparse(n + count)
        c = np.zeros(count)
        outer = Form(cost.constant, {slot: w for slot, w in cost.linear.items() if slot >= 0})
        for slot, weight in cost.linear.items():
            if slot < 0:
                c[~slot] = weight
        C, R, square = self._quadratic(cost, sorted(paired), inputs, c, outer)
        limits = np.array([bounds(variable) for variable in self.variables]).reshape(-1, 2)
        for at in np.flatnonzero(~(limits[:, 0] <= limits[:, 1]))[:1]:
            raise ModelError(
                f"The bounds of '{self.variables[at].name}' admit no value. Mend them."
            )
        matrices = (stored(m) for m in (C, R, both[:, :n], both[:, n:]))
        vectors = (np.where(equal, -matrix.constant, -np.inf), -matrix.constant, *limits.T)
        return (
            Stack(
                [Name(self._block)], inputs[None], c[None], *matrices, *(v[None] for v in vectors)
            ),
            square,
            outer,
        )

    def _quadratic(
        self, cost: Form, paired: list[int], inputs: Any, c: Any, outer: Form
    ) -> tuple[Any, Any, Any]:
        """`C`, `R` and the Hessian by the inputs. Linear parts are added to `c` and `outer`."""
        count, n = len(c), len(inputs)
        C, square = np.zeros((count, n)), np.zeros((n, n))
        if not paired:
            return C, np.zeros((0, count)), square
        if len(paired) > LARGEST_QUADRATIC:
            raise ModelError(
                f"The objective of '{self._block.name}' has products of {len(paired):,} variables; "
                f"the limit is {LARGEST_QUADRATIC:,}. Split it into several terms."
            )
        full = expand(cost.products, {slot: at for at, slot in enumerate(paired)})
        slots = np.array(paired)
        k, y, u = (
            int((slots < 0).sum()),
            ~slots[slots < 0],
            np.searchsorted(inputs, slots[slots >= 0]),
        )
        c[y] += full[:k, -1]
        C[y[:, None], u], square[u[:, None], u] = full[:k, k:-1], full[k:-1, k:-1]
        outer.constant += full[-1, -1] / 2
        for slot, weight in zip(paired[k:], full[k:-1, -1].tolist(), strict=True):
            if weight:
                outer.linear[slot] = outer.linear.get(slot, 0.0) + weight
        factor = root(full[:k, :k])
        if factor is None:
            raise ModelError(
                f"The inner problem '{self._block.name}' is not convex: its objective "
                f"'{self._contents.objectives[0].name}' must be convex in the inner variables if "
                "minimised, and concave if maximised. Mend it, or move it to the outer model."
            )
        R = np.zeros((len(factor), count))
        R[:, y] = factor
        return C, R, square
