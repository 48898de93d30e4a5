"""An atom as an operation of expressions, so that no table needs to list it."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pyomo_adc.graph.atoms.atom import Atom, Call
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.formula import Operation


class AtomOperation(Operation):
    """The function that `atom` stands for, at one value of its `parameter`."""

    atom: type[Atom]
    parameter: Hashable

    def __new__(cls, atom: type[Atom], parameter: Hashable = None) -> AtomOperation:
        # The brackets keep the text apart from the names of built-in operations, such as 'max'.
        operation = super().__new__(cls, f"{atom.__qualname__}[{parameter!r}]")
        operation.noun = atom.noun
        operation.atom = atom
        operation.parameter = parameter
        return operation

    def __reduce__(self) -> tuple[type[AtomOperation], tuple[type[Atom], Hashable]]:
        return type(self), (self.atom, self.parameter)

    def __call__(self, *arguments: float) -> float:
        """The value of a layer of one node, whose arguments are these constants."""
        call = Call([Form(argument) for argument in arguments], self.parameter)
        layer = self.atom([call], np.zeros(1, dtype=np.intp), [self.noun])
        return float(layer.function(np.array(arguments, dtype=float))[0])
