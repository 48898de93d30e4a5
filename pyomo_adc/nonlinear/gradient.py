"""The gradient of a Lagrangian by the inner variables, as forms of the outer problem."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.form import Form, add, weighted
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.patterns import proportion
from pyomo_adc.nonlinear.operand import Operand, derivatives
from pyomo_adc.nonlinear.problem import Parametric

#: Given a norm's arguments as formulas and as forms, and its value, it gives a subgradient.
Subgradient = Callable[[Sequence[Formula], Sequence[Form], Form], Sequence[Form]]


class Gradient:
    """One gradient, by reverse differentiation. `given` has the form for each slot."""

    def __init__(self, builder: Builder, given: Mapping[int, Form], of_norm: Subgradient) -> None:
        self._builder = builder
        self._given = given
        self._of_norm = of_norm
        self._parts: dict[int, list[tuple[float, Form]]] = defaultdict(list)  # by inner variable

    def of_lagrangian(self, problem: Parametric, multipliers: list[Form]) -> list[Form]:
        """`gradient(cost + m'limits) + nu`. The `multipliers` are `m`, and then `nu` for the
        bounds."""
        self._add(problem.cost.body, Form(1.0))
        for limit, multiplier in zip(problem.limits, multipliers, strict=False):
            self._add(limit.body, multiplier)
        of_bounds = enumerate(multipliers[len(problem.limits) :])
        return [weighted([*self._parts[at], (1.0, multiplier)]) for at, multiplier in of_bounds]

    def _add(self, formula: Formula, weight: Form) -> None:
        """Add `weight` times the gradient of `formula` by the inner variables."""
        builder = self._builder
        values = formula.results(builder, [self._given[slot] for slot in formula.slots])
        reads_inner = formula.reads_inner()
        adjoints: dict[int, list[Form]] = defaultdict(list, {len(values) - 1: [weight]})
        for at in reversed(range(len(values))):
            if not (reads_inner[at] and adjoints[at]):
                continue
            adjoint = add(adjoints[at])
            name, data = formula.operations[at]
            if name == "affine":
                _, weights = data
                for slot, coefficient in weights.items():
                    if slot < 0:
                        self._parts[~slot].append((coefficient, adjoint))
                continue
            arguments = [values[place] for place in data]
            if name == "log" and (ratio := proportion(adjoint, values[data[0]])):
                adjoints[data[0]].append(Form(ratio))  # `y * y**-1` would be a pole near zero
                continue
            slopes: Sequence[Form] = ()
            if name == "norm":
                pieces = [Formula.ending_at(formula.operations, place) for place in data]
                slopes = self._of_norm(pieces, arguments, values[at])
            for which, place in enumerate(data):
                if not reads_inner[place]:
                    continue
                slope = slopes[which] if slopes else self._slope(name, arguments, values[at], which)
                adjoints[place].append(builder.call("times", [adjoint, slope]))

    def _slope(self, name: str, arguments: list[Form], value: Form, which: int) -> Form:
        """The derivative of `value = name(*arguments)` by its argument number `which`."""
        if name == "add":
            return Form(1.0)
        if name == "times":
            return arguments[1 - which]
        first = Operand(self._builder, arguments[0])
        last = Operand(self._builder, arguments[-1])
        result = Operand(self._builder, value)
        if name == "over":
            return (-first * last**-2 if which else last**-1).value
        if name == "power":
            return (result * first.log() if which else last * first ** (last - 1)).value
        return derivatives(self._builder, name, arguments[0], value)[0]
