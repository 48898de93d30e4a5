"""The gradient of a formula by the inner variables, as forms of the outer problem."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.jet import DERIVATIVES

#: Given a norm's arguments as formulas and as forms, and its value, it gives a subgradient.
Subgradient = Callable[[Sequence[Formula], Sequence[Form], Form], Sequence[Form]]


class Gradient:
    """A weighted sum of gradients, by reverse differentiation."""

    def __init__(self, builder: Builder, given: Mapping[int, Form], of_norm: Subgradient) -> None:
        self._builder = builder
        self._given = given
        self._of_norm = of_norm
        self.parts: dict[int, list[Form]] = defaultdict(list)  # by inner variable

    def add(self, formula: Formula, weight: Form) -> None:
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
                for slot in (slot for slot in data[1] if slot < 0):
                    self.parts[~slot].append(adjoint.scaled(data[1][slot]))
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
        if name in ("add", "times"):
            return Form(1.0) if name == "add" else arguments[1 - which]
        first, last, result = (
            _Symbol(self._builder, f) for f in (arguments[0], arguments[-1], value)
        )
        if name == "over":
            return (-first * last**-2 if which else last**-1).form
        if name == "power":
            return (result * first.log() if which else last * first ** (last - 1)).form
        return DERIVATIVES[name][1](first, result)[0].form


class _Symbol:
    """A form with Python's operators, and the methods that NumPy's functions look for."""

    def __init__(self, builder: Builder, form: Form) -> None:
        self._builder = builder
        self.form = form

    def _call(self, name: str, *operands: Any) -> _Symbol:
        forms = [o.form if isinstance(o, _Symbol) else Form(float(o)) for o in operands]
        return _Symbol(
            self._builder, add(forms) if name == "add" else self._builder.call(name, forms)
        )

    def __add__(self, other: Any) -> _Symbol:
        return self._call("add", self, other)

    def __mul__(self, other: Any) -> _Symbol:
        return self._call("times", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> _Symbol:
        return self * -1

    def __sub__(self, other: Any) -> _Symbol:
        return self + -other

    def __rsub__(self, other: Any) -> _Symbol:
        return -self + other

    def __truediv__(self, other: Any) -> _Symbol:
        return self._call("over", self, other)

    def __rtruediv__(self, other: Any) -> _Symbol:
        return self._call("over", other, self)

    def __pow__(self, other: Any) -> _Symbol:
        return self._call("power", self, other)

    def __getattr__(self, name: str) -> Callable[[], _Symbol]:
        if name not in DERIVATIVES:
            raise AttributeError(name)
        return lambda: self._call(name, self)
