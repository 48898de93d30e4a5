"""An atom as a formula in Pyomo's own functions, which each atom gives for itself."""

from __future__ import annotations

from collections.abc import Hashable

from pyomo_adc.graph.atoms.atom import Atom
from pyomo_adc.graph.formula import Formula


def formula_of(atom: type[Atom], count: int, parameter: Hashable) -> Formula | None:
    """`atom(a_0, ..., a_(count - 1))`, where `a_i` is the slot `i`. None if it has no formula."""
    arguments = [Formula.linear(0.0, {at: 1.0}) for at in range(count)]
    return atom.formula(arguments, parameter)
