"""Inner values in stored results: `model.solutions.store_to`, and `load_from` of what it wrote."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.label import CNameLabeler, CuidLabeler
from pyomo.core.base.PyomoModel import ModelSolutions

from pyomo_adc.plugins.interop.wrapping import as_blocks, term_components, wrap


def _store_to(
    original: Any, self: Any, results: Any, cuid: bool = False, skip_stale_vars: bool = False
) -> None:
    original(self, results, cuid, skip_stale_vars)
    components = term_components(self._instance())
    terms = [term for component in components for term in component.values() if term.active]
    label = CuidLabeler() if cuid else CNameLabeler()
    for number, solution in enumerate(self.solutions if terms else ()):
        stored = results.solution[number]
        for term in terms:
            for variable in term.component_data_objects(pyo.Var, active=True):
                if variable.value is not None and not (skip_stale_vars and variable.stale):
                    entry = _entry(solution, "variable", variable)
                    stored.variable[label(variable)] = entry | {"Value": variable.value}
            for constraint in term.component_data_objects(pyo.Constraint, active=True):
                if entry := _entry(solution, "constraint", constraint):
                    stored.constraint[label(constraint)] = entry


def _entry(solution: Any, section: str, component: Any) -> dict[str, float]:
    return solution._entry[section].get(id(component), (None, {}))[1]


def _add_solution(original: Any, self: Any, *args: Any, **keywords: Any) -> Any:
    with as_blocks(self._instance()):
        return original(self, *args, **keywords)


def _set_state(original: Any, self: Any, state: dict[str, Any]) -> None:
    """Version 0.1 left on a term the `solutions` of a model that it copied and let go."""
    if state["_instance"] is None:
        vars(self).update(state, _instance=lambda: None)
    else:
        original(self, state)


wrap(ModelSolutions, "__setstate__", _set_state)
wrap(ModelSolutions, "store_to", _store_to)
wrap(ModelSolutions, "add_solution", _add_solution)
