"""The GAMS and BARON writers print any node that they do not know, so a term refuses itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NoReturn

from pyomo.repn.plugins.baron_writer import ToBaronVisitor
from pyomo.repn.plugins.gams_writer import ToGamsVisitor

from pyomo_adc.errors import ModelError
from pyomo_adc.plugins.interop.wrapping import extend
from pyomo_adc.reading.nodes import ADCFollower_SolveWith_prox_adc, ADCTerm_SolveWith_prox_adc


def _refuse(
    visitor: ToBaronVisitor | ToGamsVisitor, node: ADCTerm_SolveWith_prox_adc, values: Sequence[str]
) -> NoReturn:
    """Raise where the writer would print a term's node."""
    raise ModelError(
        f"The {node.term.ctype.__name__} '{node.term.name}' cannot be written for another solver. "
        "Solve with prox_adc, or apply adc.majorize first."
    )


_REFUSALS = dict.fromkeys((ADCTerm_SolveWith_prox_adc, ADCFollower_SolveWith_prox_adc), _refuse)
extend(ToBaronVisitor._expression_handlers, _REFUSALS)
extend(ToGamsVisitor._expression_handlers, _REFUSALS)
