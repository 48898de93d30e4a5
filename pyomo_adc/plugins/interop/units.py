"""The units of this package's nodes, for `assert_units_consistent` and `units.get_units`."""

from __future__ import annotations

from pyomo.core.base.units_container import PintUnitExtractionVisitor

from pyomo_adc.plugins.interop.wrapping import extend
from pyomo_adc.reading import nodes
from pyomo_adc.reading.atoms import ADCFunction_SolveWith_prox_adc


def _units_of_term(
    visitor: PintUnitExtractionVisitor, node: nodes.ADCTerm_SolveWith_prox_adc, children: object
) -> object:
    """A term has the units of the expression that its `_like` gives."""
    return type(visitor)(visitor._pyomo_units_container).walk_expression(node.term._like())


_AS_ARGUMENTS = PintUnitExtractionVisitor._get_unit_for_equivalent_children
_AS_EXP = PintUnitExtractionVisitor._get_dimensionless_with_dimensionless_children

extend(
    PintUnitExtractionVisitor.node_type_method_map,
    {
        nodes.ADCTerm_SolveWith_prox_adc: _units_of_term,
        nodes.ADCFollower_SolveWith_prox_adc: lambda visitor, *_: visitor._pint_dimensionless,
        nodes.ADCMaximum_SolveWith_prox_adc: _AS_ARGUMENTS,
        nodes.ADCMinimum_SolveWith_prox_adc: _AS_ARGUMENTS,
        nodes.ADCNorm_SolveWith_prox_adc: _AS_ARGUMENTS,
        ADCFunction_SolveWith_prox_adc: _AS_EXP,
    },
)
