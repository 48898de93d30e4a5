"""Reading the expressions of an inner problem as polynomials or formulas."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

from pyomo.core.base.component import ComponentData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.formula import Formula, Unreadable
from pyomo_adc.graph.polynomials import Polynomials
from pyomo_adc.modeling.expressions import summands
from pyomo_adc.modeling.hints import Scalar
from pyomo_adc.modeling.inner_contents import on_inactive_block
from pyomo_adc.nonlinear.leeway import input_leeway
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import TermData
from pyomo_adc.reading.walker import Walker


class InnerForms:
    """It reads expressions in which slot `~j` is the inner variable `j`, and slots >= 0 are outer.

    A frozen reading keeps the outer variables as inputs too, wherever a solve would. It then meets
    the same numbers as a solve, and allows the same error in them at the edge of the domain.
    """

    def __init__(self, block: TermData, reader: Reader, variables: list[VarData]) -> None:
        self._block = block
        self._reader = reader
        self._own = {id(variable): ~at for at, variable in enumerate(variables)}
        #: In a frozen reading, the value of the outer variable in each slot.
        self.frozen_values: list[float] = []
        self._frozen_slots: dict[int, int] = {}  # by the variable's `id`
        #: Whether the last `linear_row` had to take outer variables as numbers.
        self.has_folded = False

    def cost(self, objective: ObjectiveData, sense: float) -> tuple[Form | None, Form]:
        """`sense * objective` in two parts: a quadratic, and the other summands, which hold only
        outer variables. The first is None if the cost is not quadratic in the inner variables."""
        try:
            return self._form(objective.expr, sense), Form()
        except Unreadable:
            pass
        quadratic = []
        outer = []
        for piece in summands(objective):
            try:
                quadratic.append(self._form(piece, sense))
            except Unreadable:
                if min(self.formula(piece, objective).slots, default=0) < 0:
                    return None, Form()
                outer.append(self._reader.form(piece, objective))
        return add(quadratic), add(outer).scaled(sense)

    def linear_row(self, left: Scalar, right: Scalar) -> Form | None:
        """`left - right`, or None if that is not affine."""
        walker = self._frozen_walker if self._reader.frozen else self._walker
        self.has_folded = False
        try:
            form = walker.plain((1.0, left), (-1.0, right))
            if form is None or form.products:
                form = add([self._form(left, linear=True), self._form(right, -1.0, linear=True)])
        except Unreadable:
            return None
        return None if form.products else form

    def formula(self, expr: Scalar, component: ComponentData) -> Formula:
        """Any expression, as a formula. A refusal names `component`."""
        return self._reader.formula(expr, component, self._own)

    def folded_leeway(self, expr: Scalar, component: ComponentData) -> float:
        """The violation of `expr` that a solve allows for errors in its inputs. A frozen reading
        must allow it too where it takes the inputs as numbers. Otherwise this is 0."""
        if self._reader.frozen:
            with suppress(ModelError):  # some functions can be read only at numbers
                body = self._reader.formula(expr, component, self._own, self._frozen_slot)
                inputs = {slot: self.frozen_values[slot] for slot in body.slots if slot >= 0}
                return input_leeway(body, inputs)
        return 0.0

    def folded(self, form: Form) -> Form:
        """A frozen reading's affine form, with numbers for its outer variables."""
        outer = sum(w * self.frozen_values[slot] for slot, w in form.linear.items() if slot >= 0)
        return Form(form.constant + outer, {s: w for s, w in form.linear.items() if s < 0})

    def _form(self, expr: Scalar, factor: float = 1.0, linear: bool = False) -> Form:
        """`factor * expr` as a polynomial of degree at most 2. A frozen reading takes the outer
        variables as numbers if it cannot keep them within that degree, or within degree 1 with
        `linear`."""
        if self._reader.frozen:
            with suppress(Unreadable):
                walker = self._frozen_walker
                form = walker.plain((factor, expr)) or walker(expr).scaled(factor)
                if not (linear and form.products):
                    return form
            self.has_folded = True
        return self._walker.plain((factor, expr)) or self._walker(expr).scaled(factor)

    @cached_property
    def _walker(self) -> Walker:
        return self._reader.walker(Polynomials(), self._slot, self._reader.term_as_affine)

    @cached_property
    def _frozen_walker(self) -> Walker:
        return self._reader.walker(Polynomials(), self._frozen_slot, self._reader.term_as_affine)

    def _frozen_slot(self, variable: VarData) -> int | float:
        """As `_slot`, but a free outer variable gets a slot, with its value in `frozen_values`."""
        found = self._slot(variable)
        if variable.fixed or not isinstance(found, float):
            return found
        if id(variable) not in self._frozen_slots:
            self._frozen_slots[id(variable)] = len(self.frozen_values)
            self.frozen_values.append(found)
        return self._frozen_slots[id(variable)]

    def _slot(self, variable: VarData) -> int | float:
        """A variable's slot; or, as a float, its value if the reading takes it as a number."""
        found = self._own.get(id(variable))
        if found is not None:
            return found
        if not variable.fixed and id(self._reader.owner(variable)) == id(self._block):
            raise on_inactive_block(variable, self._block)
        return self._reader.slot(variable)
