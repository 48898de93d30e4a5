"""Inner values in stored results: `model.solutions.store_to`, and `load_from` of what it wrote."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData
from pyomo.core.base.label import CNameLabeler, CuidLabeler
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions

from pyomo_adc.plugins.interop.terms import as_blocks, term_components
from pyomo_adc.plugins.interop.wrapping import Call, wrap
from pyomo_adc.reading.ownership import has_terms


def _store_to(call: Call) -> None:
    """Store the solutions as Pyomo does, and add the variables and constraints of active terms."""
    call.proceed()
    solutions, results, cuid, skip_stale_vars = map(call.argument, range(4))
    if not has_terms(solutions._instance()):
        return
    components = term_components(solutions._instance())
    terms = [term for component in components for term in component.values() if term.active]
    label = CuidLabeler() if cuid else CNameLabeler()
    for number, solution in enumerate(solutions.solutions):
        stored = results.solution[number]
        for term in terms:
            for variable in term.component_data_objects(pyo.Var, active=True):
                if variable.value is not None and not (skip_stale_vars and variable.stale):
                    entry = _entry(solution, "variable", variable)
                    stored.variable[label(variable)] = entry | {"Value": variable.value}
            for constraint in term.component_data_objects(pyo.Constraint, active=True):
                if entry := _entry(solution, "constraint", constraint):
                    stored.constraint[label(constraint)] = entry


def _entry(solution: ModelSolution, section: str, component: ComponentData) -> dict[str, float]:
    """Return the numbers that a solution lists for a component, by keys such as "Dual"."""
    return solution._entry[section].get(id(component), (None, {}))[1]


def _add_solution(call: Call) -> object:
    """Let `load_from` find inner components by their names."""
    model = call.argument(0)._instance()
    if not has_terms(model):
        return call.proceed()
    with as_blocks(model):
        return call.proceed()


wrap(ModelSolutions, "store_to", _store_to)
wrap(ModelSolutions, "add_solution", _add_solution)
