"""Each smooth atom as a formula of its arguments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from pyomo_adc.graph.atoms import univariate
from pyomo_adc.graph.atoms.euclidean import Norm, Square
from pyomo_adc.graph.atoms.exponential import Exp, Log, LogSumExp
from pyomo_adc.graph.atoms.indefinite import Product
from pyomo_adc.graph.atoms.perspective import Entropy, GeometricMean, SquaresOverLinear
from pyomo_adc.graph.atoms.power import Power
from pyomo_adc.graph.atoms.smooth import Smooth
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.jet import DERIVATIVES


def _of(name: str, *parts: Formula) -> Formula:
    return Formula.combined(name, parts)


def _power(base: Formula, exponent: float) -> Formula:
    return _of("power", base, Formula.linear(float(exponent), {}))


def _squares(parts: Sequence[Formula]) -> Formula:
    return _of("add", *(_power(part, 2) for part in parts))


#: From the arguments and the parameter.
RULES: dict[type, Callable[[list[Formula], Any], Formula]] = {
    Exp: lambda a, _: _of("exp", *a),
    Log: lambda a, _: _of("log", *a),
    LogSumExp: lambda a, _: _of("log", _of("add", *(_of("exp", each) for each in a))),
    Square: lambda a, _: _squares(a),
    Norm: lambda a, _: _of("sqrt", _squares(a)),
    Product: lambda a, _: _of("times", *a),
    Entropy: lambda a, _: _of("times", a[0], _of("log", _of("over", *a))),
    GeometricMean: lambda a, p: _of("times", _power(a[0], p), _power(a[1], 1 - p)),
    SquaresOverLinear: lambda a, _: _of("over", _squares(a[:-1]), a[-1]),
    **dict.fromkeys(
        (Power, univariate.OddPower, univariate.Reciprocal), lambda a, p: _power(a[0], p)
    ),
}


def formula_of(atom: type, count: int, parameter: Any) -> Formula | None:
    """Its slots are the positions of the `count` arguments. None if Pyomo cannot write it."""
    arguments = [Formula.linear(0.0, {at: 1.0}) for at in range(count)]
    if atom is Smooth:
        own: Formula = parameter.formula
        places = {slot: at for at, slot in enumerate(own.slots)}
        operations = [
            (
                name,
                (data[0], {places[s]: w for s, w in data[1].items()}) if name == "affine" else data,
            )
            for name, data in own.operations
        ]
        return Formula(list(range(count)), operations)
    if atom in RULES:
        return RULES[atom](arguments, parameter)
    is_named = issubclass(atom, univariate.Univariate) and parameter in DERIVATIVES
    return _of(parameter, *arguments) if is_named else None
