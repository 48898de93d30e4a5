"""The gradient of a formula by the inner variables, as forms of the outer problem."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.jet import DERIVATIVES

#: Given a norm's arguments as formulas and as forms, and its value, it gives a subgradient.
Subgradient = Callable[[Sequence[Formula], Sequence[Form], Form], Sequence[Form]]


class Gradient:
    """`sum_i weight_i * gradient(formula_i)`, by reverse differentiation.

    `given` has the form for each of the formulas' slots. Entry `j` is the sum of `parts[j]`.
    """

    def __init__(self, builder: Builder, given: Mapping[int, Form], of_norm: Subgradient) -> None:
        self._builder = builder
        self._given = given
        self._of_norm = of_norm
        self.parts: dict[int, list[Form]] = defaultdict(list)  # by inner variable

    def add(self, formula: Formula, weight: Form) -> None:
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
                        self.parts[~slot].append(adjoint.scaled(coefficient))
                continue
            arguments = [values[place] for place in data]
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
        first = _Symbol(self._builder, arguments[0])
        last = _Symbol(self._builder, arguments[-1])
        result = _Symbol(self._builder, value)
        if name == "over":
            return (-first * last**-2 if which else last**-1).form
        if name == "power":
            return (result * first.log() if which else last * first ** (last - 1)).form
        derivatives = DERIVATIVES[name][1]
        return derivatives(first, result)[0].form


Operand: TypeAlias = "_Symbol | float"


class _Symbol:
    """A form with Python's operators and the methods that NumPy's functions look for, so that the
    numeric rules in `DERIVATIVES` can build forms."""

    def __init__(self, builder: Builder, form: Form) -> None:
        self._builder = builder
        self.form = form

    def _call(self, name: str, *operands: Operand) -> _Symbol:
        """The operation `name` on these operands, of which numbers become constant forms."""
        forms = [o.form if isinstance(o, _Symbol) else Form(float(o)) for o in operands]
        form = add(forms) if name == "add" else self._builder.call(name, forms)
        return _Symbol(self._builder, form)

    def __add__(self, other: Operand) -> _Symbol:
        return self._call("add", self, other)

    def __mul__(self, other: Operand) -> _Symbol:
        return self._call("times", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> _Symbol:
        return self * -1

    def __sub__(self, other: Operand) -> _Symbol:
        return self + -other

    def __rsub__(self, other: Operand) -> _Symbol:
        return -self + other

    def __truediv__(self, other: Operand) -> _Symbol:
        return self._call("over", self, other)

    def __rtruediv__(self, other: Operand) -> _Symbol:
        return self._call("over", other, self)

    def __pow__(self, other: Operand) -> _Symbol:
        return self._call("power", self, other)

    def __getattr__(self, name: str) -> Callable[[], _Symbol]:
        """`np.exp(symbol)` calls `symbol.exp()`, and so on for each smooth function."""
        if name not in DERIVATIVES:
            raise AttributeError(name)
        return lambda: self._call(name, self)
