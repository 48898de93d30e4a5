"""`core.scale_model`, whose substitution reaches a term's nodes but not its inner problem."""

from __future__ import annotations

from collections.abc import Iterator

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.expr.visitor import replace_expressions
from pyomo.core.plugins.transform.scaling import ScaleModel

from pyomo_adc.plugins.interop.terms import follow, terms_below
from pyomo_adc.plugins.interop.transformations import around
from pyomo_adc.plugins.interop.wrapping import Call, wrap
from pyomo_adc.reading.markers import marked_substitution, set_marked_substitution, update_marker
from pyomo_adc.reading.ownership import TermBlock, enclosing_term, has_terms
from pyomo_adc.reading.substitution import Expr, Substitution


@around("core.scale_model")
def _scaling(model: BlockData, call: Call) -> Iterator[None]:
    """After the scaling, let each term follow the substitution `x := x / factor`."""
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
    term: TermBlock, own: dict[int, Expr], factors: dict[int, float], replaced: dict[int, Expr]
) -> None:
    """Rewrite an inner problem whose variables, listed in `inner=`, were scaled in place.

    `own` has their replacements, and `replaced` the variables for which something else stood
    already. All three dicts are by `id`.
    """
    for data in term.component_data_objects((pyo.Constraint, pyo.Objective)):
        data.set_value(replace_expressions(data.expr, own))
    pairs = [
        (leaf, factors[id(leaf)] * new if id(leaf) in own else new)
        for leaf, new in marked_substitution(term).pairs
        if id(leaf) not in own or id(leaf) in replaced
    ]
    set_marked_substitution(term, Substitution(tuple(pairs)))


def _propagate(call: Call) -> None:
    """Propagate the solution as Pyomo does, and then the inner values, duals and reduced costs.

    Inner objectives and constraints are not scaled, so neither are their duals.
    """
    scaled_model, original_model = call.argument(1), call.argument(2)
    if not has_terms(scaled_model):
        return call.proceed()
    terms = terms_below(scaled_model)
    for term in terms_below(original_model):
        update_marker(term)
    if _suffix(scaled_model, "dual") is not None:
        for term in terms:
            scaled_model.dual.update(dict.fromkeys(term._marker, 0.0))
    call.proceed()

    def twin(data: ComponentData) -> ComponentData | None:
        """Return the original model's counterpart of a component of the scaled one."""
        if enclosing_term(data.parent_block()) is not None:
            return original_model.find_component(pyo.ComponentUID(data, context=scaled_model))
        name = scaled_model.scaled_component_to_original_name_map[data.parent_component()]
        return original_model.find_component(name)[data.index()]

    def copy_entry(name: str, data: ComponentData, factor: float) -> None:
        """Copy `factor` times a Suffix's entry to the twin, if both models have that Suffix."""
        entries, target = _suffix(scaled_model, name), _suffix(original_model, name)
        if entries is None or data not in entries or target is None:
            return
        if (other := twin(data)) is not None:
            target[other] = factor * entries[data]

    for term in terms:
        for variable in term._variables():
            is_listed = enclosing_term(variable.parent_block()) is None
            factor = scaled_model.component_scaling_factor_map[variable] if is_listed else 1.0
            copy_entry("rc", variable, factor)
            if not is_listed and (target := twin(variable)) is not None:
                target.set_value(variable.value, skip_validation=True)
        for constraint in term.component_data_objects(pyo.Constraint, active=True):
            copy_entry("dual", constraint, 1.0)


def _suffix(model: BlockData, name: str) -> pyo.Suffix | None:
    found = model.component(name)
    return found if isinstance(found, pyo.Suffix) else None


wrap(ScaleModel, "propagate_solution", _propagate)
