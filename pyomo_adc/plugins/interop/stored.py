"""Inner values in stored results: `model.solutions.store_to`, and `load_from` of what it wrote."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData
from pyomo.core.base.label import CNameLabeler, CuidLabeler
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions
from pyomo.opt import SolverResults

from pyomo_adc.plugins.interop.wrapping import Wrapper, as_blocks, term_components, wrap


def _store_to(
    original: Wrapper,
    self: ModelSolutions,
    results: SolverResults,
    cuid: bool = False,
    skip_stale_vars: bool = False,
) -> None:
    """Store the solutions as Pyomo does, and add the variables and constraints of active terms."""
    original(self, results, cuid, skip_stale_vars)
    components = term_components(self._instance())
    terms = [term for component in components for term in component.values() if term.active]
    if not terms:
        return
    label = CuidLabeler() if cuid else CNameLabeler()
    for number, solution in enumerate(self.solutions):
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


def _add_solution(
    original: Wrapper, self: ModelSolutions, *args: object, **keywords: object
) -> object:
    """Let `load_from` find inner components by their names."""
    with as_blocks(self._instance()):
        return original(self, *args, **keywords)


def _set_state(original: Wrapper, self: ModelSolutions, state: dict[str, object]) -> None:
    """Unpickle `solutions` whose model is gone. Version 0.1 left those on a term, from a model that
    it had copied."""
    if state["_instance"] is None:
        vars(self).update(state, _instance=lambda: None)
    else:
        original(self, state)


wrap(ModelSolutions, "__setstate__", _set_state)
wrap(ModelSolutions, "store_to", _store_to)
wrap(ModelSolutions, "add_solution", _add_solution)
