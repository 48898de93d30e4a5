"""Reading an `OptimalValue` block into arrays."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form, add, stack
from pyomo_adc.graph.formula import Formula, Unreadable
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.graph.polynomials import Polynomials
from pyomo_adc.inner.matrices import DENSE_ENTRIES, Matrix, stored, zeros
from pyomo_adc.inner.products import Products, as_matrix
from pyomo_adc.inner.smooth import SmoothProblem, probes
from pyomo_adc.inner.stack import Reference, Stack
from pyomo_adc.modeling.difference import summands
from pyomo_adc.modeling.duals import DualVariables
from pyomo_adc.modeling.inner_problem import InnerProblem, decoupled, measured_from
from pyomo_adc.modeling.template import NoTemplate, Template
from pyomo_adc.naming import Name
from pyomo_adc.nonlinear.epigraph import without_kinks
from pyomo_adc.nonlinear.problem import Limit, Parametric
from pyomo_adc.reading.components import Contents, inner_bounds, sides
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.walker import Walker

KEPT = "_kept_reading"  # on a block: a `Template`, or one of these
UNREAD, READ_ONCE, UNSUITED = range(3)


class InnerReader:
    """In its forms, slot `~j` is the inner variable `j`.

    A frozen reading keeps the outer variables as inputs too, wherever a solve would. It then meets
    the same numbers as a solve, and allows the same error in them at the edge of the domain.
    """

    def __init__(self, block: Any, reader: Reader, linked: set[int]) -> None:
        self._block: Any = block
        self._reader = reader
        self._contents = Contents(block)
        contents = self._contents
        for term in contents.terms:
            raise ModelError(
                f"The term '{term.name}' is declared on the term '{block.name}'. Declare it on "
                "the outer model; the inner problem may still use its value."
            )
        for special in contents.special_sets:
            raise ModelError(
                f"'{special.name}' is an SOS set, so the inner problem '{block.name}' is not "
                "convex. Deactivate it, or write the problem in the outer model."
            )
        if len(contents.objectives) != 1:
            found = ", ".join(f"'{objective.name}'" for objective in contents.objectives) or "none"
            raise ModelError(
                f"The inner problem '{block.name}' needs exactly one active objective, and has "
                f"{found}. Declare one on the block, and deactivate any others."
            )
        declared = {}
        for component in (*contents.variables, *block._listed):
            if isinstance(component, DualVariables):
                continue
            members = component.values() if component.is_indexed() else (component,)
            if component.is_reference():  # after a GDP transformation, only these show indicators
                members = [variable for variable in members if reader.owner(variable) is block]
            declared.update({id(variable): variable for variable in members})
        self.variables = [v for key, v in declared.items() if not v.fixed and key not in linked]
        self._kinks = 0  # the variables that follow those

    def read(self) -> InnerProblem:
        """The second solve of a model leaves a template for those that follow."""
        reader = self._reader
        if reader.frozen or reader.substitution.pairs:
            return self._read_in_full()
        kept = vars(self._block).get(KEPT, UNREAD)
        if isinstance(kept, Template) and kept.fits(self._contents, self.variables):
            return kept.filled(self._block, reader) or self._read_in_full()
        problem = self._read_in_full()
        if kept == READ_ONCE:
            try:
                kept = Template(self._contents, self.variables, reader)
            except (NoTemplate, RecursionError):  # Pyomo's own reading recurses
                kept = UNSUITED
        elif kept != UNSUITED:
            kept = READ_ONCE
        vars(self._block)[KEPT] = kept
        return problem

    @cached_property
    def _own(self) -> dict[int, int]:
        return {id(variable): ~at for at, variable in enumerate(self.variables)}

    @cached_property
    def _walker(self) -> Walker:
        return self._reader.walker(Polynomials(), self._slot, self._reader.term_as_affine)

    def envelope(self) -> SmoothProblem | None:
        """The problem for the paper's envelope, if that applies to it and Ipopt is there."""
        objective = self._contents.objectives[0]
        rows, equal, _, curved = self._relations()
        cost = self._formula(int(objective.sense) * objective.expr, objective)
        formulas = [(c.name, self._formula(left - right, c)) for c, left, right, _ in curved]
        parts = [cost, *(formula for _, formula in formulas)]
        if any(is_equality for *_, is_equality in curved) or not all(p.is_smooth for p in parts):
            return None
        linear = self._rows(rows, equal, [slot for part in parts for slot in part.slots])
        problem = SmoothProblem(linear, cost, formulas)
        return problem if problem.qualifies(probes(*self._box(linear))) else None

    def _read_in_full(self) -> InnerProblem:
        objective = self._contents.objectives[0]
        sense = float(int(objective.sense))
        cost, outer = self._cost(objective, sense)
        rows, equal, sources, curved = self._relations()
        if cost is not None and not curved:
            return self._quadratic(cost, outer, rows, equal, sources)
        problem = self._parametric(sense)
        sources = [(c, right) for c in self._contents.constraints for _, right, _ in sides(c)]
        sources += [(None, None)] * (len(problem.limits) - len(sources))
        forms = [_polynomial(limit.body) for limit in problem.limits]
        rows = [form for form in forms if form is not None and not form.products]
        cost = _polynomial(problem.cost.body)
        if cost is None or len(rows) < len(forms):
            return InnerProblem(problem, sense, Form(), self.variables, sources)
        self._kinks = len(problem.kinks)
        equal = [limit.is_equality for limit in problem.limits]
        return self._quadratic(cost, Form(), rows, equal, sources)

    def _relations(self) -> tuple[list[Form], list[bool], list[Any], list[Any]]:
        """The linear rows, which are equalities, and their sources; and the other relations."""
        rows: list[Form] = []
        equal: list[bool] = []
        sources = []
        curved = []
        for constraint in self._contents.constraints:
            for left, right, is_equality in sides(constraint):
                form = self._linear_row(left, right)
                if form is None:
                    curved.append((constraint, left, right, is_equality))
                else:
                    rows.append(form)
                    equal.append(is_equality)
                    sources.append((constraint, right))
        return rows, equal, sources, curved

    def _parametric(self, sense: float) -> Parametric:
        objective = self._contents.objectives[0]
        cost = Formula.combined("add", [self._formula(objective.expr, objective)], sense)
        limits = [
            Limit(self._formula(left - right, constraint), Name(constraint), is_equality)
            for constraint in self._contents.constraints
            for left, right, is_equality in sides(constraint)
        ]
        given = Parametric(Name(self._block), Limit(cost, Name(objective)), limits, *self._bounds())
        problem = without_kinks(given)
        ranges = [self._reader.builder.nodes[slot].interval for slot in problem.inputs]
        problem.examine(np.reshape(ranges, (-1, 2)))
        return problem

    def _quadratic(
        self, cost: Form, outer: Form, rows: list[Form], equal: list[bool], sources: list[Any]
    ) -> InnerProblem:
        sense = float(int(self._contents.objectives[0].sense))
        data, square, own = self._with_cost(self._rows(rows, equal, _paired(cost)), cost)
        problem = InnerProblem(data, sense, add([outer, own]), self.variables, sources)
        if self._reader.frozen:
            data = replace(data, frozen=np.array(self._frozen_values))
            return replace(problem, data=data, outer=self._folded(problem.outer))
        return problem if square is None else decoupled(problem, square)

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

    @cached_property
    def _frozen_values(self) -> list[float]:
        """By slot, in a frozen reading."""
        return []

    @cached_property
    def _frozen_walker(self) -> Walker:
        slots: dict[int, int] = {}

        def slot(variable: Any) -> int | float:
            found = self._slot(variable)
            if variable.fixed or not isinstance(found, float):
                return found
            if id(variable) not in slots:
                slots[id(variable)] = len(slots)
                self._frozen_values.append(found)
            return slots[id(variable)]

        return self._reader.walker(Polynomials(), slot, self._reader.term_as_affine)

    def _form(self, expr: Any, linear: bool = False) -> Form:
        """A frozen reading takes the outer variables as numbers where it cannot keep them."""
        if self._reader.frozen:
            with suppress(Unreadable):
                form = self._frozen_walker(expr)
                if not (linear and form.products):
                    return form
        return self._walker(expr)

    def _folded(self, form: Form) -> Form:
        """A frozen reading's affine form, with numbers for its outer variables."""
        outer = sum(w * self._frozen_values[slot] for slot, w in form.linear.items() if slot >= 0)
        return Form(form.constant + outer, {s: w for s, w in form.linear.items() if s < 0})

    def _cost(self, objective: Any, sense: float) -> tuple[Form | None, Form]:
        """Its quadratic part, or None if it is nonlinear; and pieces in outer variables alone."""
        try:
            return self._form(objective).scaled(sense), Form()
        except Unreadable:
            pass
        quadratic = []
        outer = []
        for piece in summands(objective):
            try:
                quadratic.append(self._form(piece))
            except Unreadable:
                if min(self._formula(piece, objective).slots, default=0) < 0:
                    return None, Form()
                outer.append(self._reader.form(piece, objective))
        return add(quadratic).scaled(sense), add(outer).scaled(sense)

    def _linear_row(self, left: Any, right: Any) -> Form | None:
        try:
            form = add([self._form(left, True), self._form(right, True).scaled(-1.0)])
        except Unreadable:
            return None
        return None if form.products else form

    def _formula(self, expr: Any, component: Any) -> Formula:
        return self._reader.formula(expr, component, self._own)

    def _bounds(self) -> tuple[Vector, Vector]:
        ends = [*map(inner_bounds, self.variables), *[ANYWHERE] * self._kinks]
        lower, upper = np.array(ends).reshape(-1, 2).T
        for at in np.flatnonzero(~(lower <= upper))[:1]:
            raise ModelError(
                f"The bounds of '{self.variables[at].name}' admit no value. Correct them."
            )
        return lower, upper

    def _box(self, data: Stack) -> tuple[Vector, Vector]:
        """The lower and the upper bounds of the inputs, and then of the variables."""
        if self._reader.frozen:
            low = high = np.array(self._frozen_values)[data.inputs[0]]
        else:
            ends = [self._reader.builder.nodes[slot].interval for slot in data.inputs[0]]
            low, high = np.reshape(ends, (-1, 2)).T
        return np.concatenate([low, data.lower[0]]), np.concatenate([high, data.upper[0]])

    def _rows(self, rows: list[Form], equal: list[bool], more: list[int]) -> Stack:
        """The stack without a cost. The slots `more` are among its inputs."""
        matrix = stack(rows)
        slots = np.concatenate([matrix.columns, np.array(more, dtype=np.intp)])
        inputs = np.unique(slots[slots >= 0])
        lower, upper = self._bounds()
        count = len(lower)
        width = len(inputs) + count
        both = as_matrix(_placed(matrix, inputs), width, len(rows) * width <= DENSE_ENTRIES)
        return Stack(
            names=[Name(self._block)],
            inputs=inputs[None],
            c=np.zeros((1, count)),
            C=zeros(count, len(inputs)),
            R=zeros(0, count),
            A=stored(both[:, : len(inputs)]),
            B=stored(both[:, len(inputs) :]),
            lo=np.where(equal, -matrix.constant, -np.inf)[None],
            hi=-matrix.constant[None],
            lower=lower[None],
            upper=upper[None],
        )

    def _with_cost(self, data: Stack, cost: Form) -> tuple[Stack, Matrix | None, Form]:
        """The stack; the cost's Hessian by the inputs; and its affine part in them alone."""
        inputs = data.inputs[0]
        slopes = np.zeros(data.c.shape)
        for slot, weight in cost.linear.items():
            if slot < 0:
                slopes[0, ~slot] = weight
        outer = Form(cost.constant, {slot: w for slot, w in cost.linear.items() if slot >= 0})
        if not cost.products:
            return replace(data, c=slopes), None, outer
        products = _products(cost, inputs, data.shape[1])
        R = products.root()
        if R is None:
            raise ModelError(
                f"The inner problem '{self._block.name}' is not convex: its objective "
                f"'{self._contents.objectives[0].name}' must be convex in the inner variables if "
                "minimised, and concave if maximised. Change it, or move it to the outer model."
            )
        # The row that holds an exposed cost to its optimal value is measured from zero.
        point: Vector = np.zeros(len(inputs) + data.shape[1])
        if self._reader.frozen or not self._block._exposed:
            point = products.reference(*self._box(data))
        value, gradient = products.at(point)
        slopes += gradient[len(inputs) :]
        data = replace(data, c=slopes, C=stored(products.mixed()), R=stored(R))
        if point.any():
            u, y = np.split(point[None], [len(inputs)], axis=1)
            data = measured_from(data, Reference(u, y, slopes))
        by_input = zip(inputs.tolist(), gradient.tolist(), strict=False)
        own = Form(value - float(gradient @ point), {slot: w for slot, w in by_input if w})
        return data, None if self._reader.frozen else products.outer(), add([outer, own])


def _polynomial(formula: Formula) -> Form | None:
    try:
        return formula.replay(Polynomials(), [Form(0.0, {slot: 1.0}) for slot in formula.slots])
    except Unreadable:
        return None


def _paired(cost: Form) -> list[int]:
    """The slots in the products."""
    return list(set().union(*(form.linear for _, *factors in cost.products for form in factors)))


def _placed(functions: Affine, inputs: Indices) -> Affine:
    """With columns for the inputs, and then for the inner variables."""
    slots = functions.columns
    columns = np.where(slots < 0, len(inputs) + ~slots, np.searchsorted(inputs, slots))
    return replace(functions, columns=columns)


def _products(cost: Form, inputs: Indices, variables: int) -> Products:
    weights, lefts, rights = zip(*cost.products, strict=True)
    squares = np.array([left.linear == right.linear for _, left, right in cost.products])
    left, right = (_placed(stack(forms), inputs) for forms in (lefts, rights))
    return Products(np.array(weights), left, right, squares, len(inputs), len(inputs) + variables)
