"""An inner problem that is an LP or a QP once its inputs are numbers, though they change its
matrices. It is then solved and checked as any other LP or QP is."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import NO_VALUES, Vector
from pyomo_adc.errors import SolverFailure
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.graph.formula import Formula, Unreadable
from pyomo_adc.graph.polynomials import Polynomials
from pyomo_adc.inner.assembly import with_cost, without_cost
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.shard import QuadraticShard
from pyomo_adc.watch import Watch


def polynomial(formula: Formula, inputs: Mapping[int, float] | None = None) -> Form | None:
    """The formula as a polynomial of degree at most 2, or None if it is none. With `inputs`, the
    outer slots are those numbers."""
    algebra = Polynomials()
    forms: list[Form] = []
    for name, data in formula.operations:
        if name == "affine":
            constant, weights = data
            if inputs is not None:
                constant += sum(w * inputs[slot] for slot, w in weights.items() if slot >= 0)
                weights = {slot: w for slot, w in weights.items() if slot < 0}
            forms.append(Form(constant, weights))
            continue
        parts = [forms[place] for place in data]
        try:
            forms.append(algebra.add(parts) if name == "add" else algebra.call(name, parts))
        except Unreadable:
            return None
    return forms[-1]


@dataclass
class QuadraticOracle:
    """`min cost` within the bounds, with `rows <= 0`, or `== 0` where `equal`. Each solve starts
    from the last one's basis, and works out only the rows whose inputs have changed."""

    name: object
    formulas: list[Formula]  # the cost, and then the rows
    equal: list[bool]
    bounds: tuple[Vector, Vector]

    def __post_init__(self) -> None:
        self._slots = [[slot for slot in each.slots if slot >= 0] for each in self.formulas]
        #: By formula: the values of its inputs, and its polynomial there.
        self._known: dict[int, tuple[list[float], Form | None]] = {}
        self._shard: QuadraticShard | None = None

    def solve(self, inputs: Mapping[int, float], watch: Watch) -> Optima | None:
        """The checked optimum. It is None if the problem is no convex QP at these inputs, or if no
        optimum is found."""
        if not np.isfinite(list(inputs.values())).all():
            return None
        forms = []
        for at in range(len(self.formulas)):
            form = self._polynomial(at, inputs)
            if form is None or (at and form.products):
                return None
            forms.append(form)
        rows = without_cost(self.name, stack(forms[1:]), self.equal, self.bounds)
        found = with_cost(rows, forms[0], lambda _: self.bounds, {})
        if found is None:
            return None
        data, _, rest = found
        self._shard = self._shard or QuadraticShard.of(data)
        self._shard.stack = data
        try:
            optima, _ = self._shard.at(NO_VALUES, watch.check)
        except SolverFailure:
            return None
        value = optima.value + rest.constant
        return optima._replace(value=value) if np.isfinite(value[0]) else None

    def _polynomial(self, at: int, inputs: Mapping[int, float]) -> Form | None:
        values = [inputs[slot] for slot in self._slots[at]]
        if at not in self._known or self._known[at][0] != values:
            self._known[at] = values, polynomial(self.formulas[at], inputs)
        return self._known[at][1]
