"""Any atom as a function of Pyomo expressions. CONTRIBUTING.md shows how to write a new one."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from numbers import Real

from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.atoms.atom import Atom
from pyomo_adc.graph.atoms.operation import AtomOperation
from pyomo_adc.reading.nodes import (
    ADCFollower_SolveWith_prox_adc,
    ADCTerm_SolveWith_prox_adc,
    Function,
)


def apply_atom(
    atom: type[Atom], *arguments: NumericValue | float, parameter: Hashable = None
) -> NumericValue | float:
    """`atom(*arguments)` as a Pyomo expression, or as a number if all arguments are numbers.

    `parameter` is a hashable constant that picks one function of the kind, such as an exponent.
    """
    for argument in arguments:
        if not isinstance(argument, Real | NumericValue):
            raise ModelError(
                f"The {atom.noun} was given {argument!s}, of type {type(argument).__name__}. "
                "Give numbers and scalar expressions; for a term, give its `.expr`."
            )
    if isinstance(parameter, NumericValue):
        raise ModelError(
            f"The {atom.noun} has the parameter {parameter!s}, which can change. Give a number."
        )
    operation = AtomOperation(atom, parameter)
    if all(isinstance(argument, Real) for argument in arguments):
        return operation(*arguments)
    return ADCFunction_SolveWith_prox_adc(arguments, operation)


class ADCFunction_SolveWith_prox_adc(Function):
    """The node of `apply_atom`. Other solvers refuse it, and print the name of this class."""

    __slots__ = ("operation",)
    operation: AtomOperation

    def __init__(self, args: Sequence[NumericValue | float], operation: AtomOperation) -> None:
        super().__init__(args)
        self.operation = operation

    def getname(self, *args: object, **keywords: object) -> str:
        return self.operation.noun

    def create_node_with_local_data(
        self, args: Sequence[NumericValue | float], classtype: type | None = None
    ) -> Function:
        """Pyomo's hook for a copy with other arguments."""
        return type(self)(args, self.operation)

    def _apply_operation(self, result: Sequence[float]) -> float:
        return self.operation(*result)

    def _to_string(self, values: Sequence[str], verbose: bool, smap: object) -> str:
        parameter = self.operation.parameter
        shown = values if parameter is None else [*values, repr(parameter)]
        return f"{self.getname()}({', '.join(shown)})"


#: The types that `plugins/interop` teaches to Pyomo's tools.
NODE_TYPES = (
    ADCTerm_SolveWith_prox_adc,
    ADCFollower_SolveWith_prox_adc,
    *Function.__subclasses__(),
)
