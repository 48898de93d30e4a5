"""`core.scale_model`: what its substitution, which reaches a term's nodes, leaves undone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions
from pyomo.core.plugins.transform.scaling import ScaleModel

from pyomo_adc.plugins.interop.wrapping import around, follow, terms_below, wrap
from pyomo_adc.reading.markers import marked_substitution, set_marked_substitution, update_marker
from pyomo_adc.reading.ownership import enclosing_term
from pyomo_adc.reading.substitution import Substitution


@around("core.scale_model")
def _scaling(transformation: Any, model: Any, options: dict[str, Any]) -> Iterator[None]:
    terms = terms_below(model)
    for term in terms:
        update_marker(term)
    before = [marked_substitution(term).by_id() for term in terms]
    yield
    if not terms:
        return
    within = enclosing_term(model)
    scaled = [
        (data, factor)
        for data, factor in model.component_scaling_factor_map.items()
        if data.ctype is pyo.Var and factor != 1 and enclosing_term(data.parent_block()) is within
    ]
    factors = {id(variable): factor for variable, factor in scaled}
    replacements = {id(variable): variable / factor for variable, factor in scaled}
    for term, replaced in zip(terms, before, strict=True):
        follow(term, replacements)
        own = {id(v): replacements[id(v)] for v in term._variables() if id(v) in factors}
        if own:
            _rescale_listed(term, own, factors, replaced)


def _rescale_listed(
    term: Any, own: dict[int, Any], factors: dict[int, float], replaced: dict[int, Any]
) -> None:
    """Variables listed in `inner=` were scaled in place, so the inner problem is rewritten too.

    `replaced` holds the variables for which something else stood already.
    """
    for data in term.component_data_objects((pyo.Constraint, pyo.Objective)):
        data.set_value(replace_expressions(data.expr, own))
    pairs = [
        (leaf, factors[id(leaf)] * new if id(leaf) in own else new)
        for leaf, new in marked_substitution(term).pairs
        if id(leaf) not in own or id(leaf) in replaced
    ]
    set_marked_substitution(term, Substitution(tuple(pairs)))


def _propagate(original: Any, self: Any, scaled_model: Any, original_model: Any) -> None:
    """Inner problems keep their objectives and constraints unscaled, and so their multipliers."""
    terms = terms_below(scaled_model)
    for term in terms_below(original_model):
        update_marker(term)
    for term in terms if _suffix(scaled_model, "dual") is not None else ():
        scaled_model.dual.update(dict.fromkeys(term._marker, 0.0))
    original(self, scaled_model, original_model)

    def twin(data: Any) -> Any:
        if enclosing_term(data.parent_block()) is not None:
            return original_model.find_component(pyo.ComponentUID(data, context=scaled_model))
        name = scaled_model.scaled_component_to_original_name_map[data.parent_component()]
        return original_model.find_component(name)[data.index()]

    for term in terms:
        for variable in term._variables():
            is_listed = enclosing_term(variable.parent_block()) is None
            factor = scaled_model.component_scaling_factor_map[variable] if is_listed else 1.0
            _copy_entry("rc", scaled_model, variable, original_model, twin, factor)
            if not is_listed and (target := twin(variable)) is not None:
                target.set_value(variable.value, skip_validation=True)
        for constraint in term.component_data_objects(pyo.Constraint, active=True):
            _copy_entry("dual", scaled_model, constraint, original_model, twin, 1.0)


def _suffix(model: Any, name: str) -> Any:
    found = model.component(name)
    return found if isinstance(found, pyo.Suffix) else None


def _copy_entry(name: str, source: Any, data: Any, target: Any, twin: Any, factor: float) -> None:
    entries = _suffix(source, name)
    if entries is None or data not in entries or _suffix(target, name) is None:
        return
    if (other := twin(data)) is not None:
        target.component(name)[other] = factor * entries[data]


wrap(ScaleModel, "propagate_solution", _propagate)
