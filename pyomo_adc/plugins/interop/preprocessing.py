"""Pyomo's preprocessing: it passes over terms as nonlinear, and leaves inner problems alone."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.iis import mis
from pyomo.core.base.block import BlockData
from pyomo.repn import standard_repn

from pyomo_adc.plugins.interop.wrapping import around, follow, refuse, terms_below, wrap
from pyomo_adc.reading.markers import update_marker
from pyomo_adc.reading.nodes import NODE_TYPES
from pyomo_adc.reading.ownership import TermBlock, enclosing_term
from pyomo_adc.reading.substitution import leaves

_COLLECTING = threading.RLock()


@contextmanager
def as_nonlinear() -> Iterator[None]:
    """Meanwhile `generate_standard_repn` takes this package's nodes for nonlinear parts.

    At other times it refuses them by name, which is how several solvers learn to refuse a term.
    """
    collectors = standard_repn._repn_collectors
    with _COLLECTING:
        added = [kind for kind in NODE_TYPES if kind not in collectors]
        collectors.update(dict.fromkeys(added, _collect))
        try:
            yield
        finally:
            for kind in added:
                del collectors[kind]


def _collect(node: Any, multiplier: Any, *settings: Any) -> Any:
    return standard_repn.Results(nonl=multiplier * node)


@contextmanager
def sparing_inner_problems(model: Any) -> Iterator[None]:
    """A leader's constraint on a follower's variable must not become a bound of the follower.

    So the inner variables get their bounds back, and the constraints on them stay active. The
    terms are hidden meanwhile, and so is a Reference that shows an inner constraint on the model.
    """
    terms = terms_below(model)
    if not terms or not isinstance(model, BlockData):
        yield
        return
    for term in terms:
        update_marker(term)
    inner = [variable for term in terms for variable in term._variables()]
    states = [(v._lb, v._ub, v._domain, v.fixed) for v in inner]
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    within = enclosing_term(model)
    hidden = [term for term in terms if term.active] + [
        component
        for component in model.component_objects(pyo.Constraint, active=True)
        if component.is_reference()
        and any(enclosing_term(c.parent_block()) is not within for c in component.values())
    ]
    for data in hidden:
        data._active = False  # unlike `deactivate`, this spares markers, and what is referred to
    try:
        yield
    finally:
        for data in hidden:
            data._active = True
        for variable, state in zip(inner, states, strict=True):
            variable._lb, variable._ub, variable._domain, variable.fixed = state
        free = {id(variable) for variable in inner if not variable.fixed}
        dropped = [c for c in constraints if not c.active]
        for constraint in dropped:
            if any(id(leaf) in free for leaf in leaves([constraint.expr])):
                constraint.activate()


@around(
    "contrib.aggregate_vars",
    "contrib.constraints_to_var_bounds",
    "contrib.deactivate_trivial_constraints",
    "contrib.detect_fixed_vars",
    "contrib.integer_to_binary",
    "contrib.propagate_eq_var_bounds",
    "contrib.propagate_fixed_vars",
    "contrib.propagate_zero_sum",
    "contrib.remove_zero_terms",
    "contrib.strip_var_bounds",
    "core.add_slack_variables",
    "core.tighten_constraints_from_vars",
    "gdp.bound_pretransformation",
)
def _preprocessing(transformation: Any, model: Any, options: dict[str, Any]) -> Iterator[None]:
    with as_nonlinear(), sparing_inner_problems(model):
        yield


@around("contrib.aggregate_vars")
def _aggregating(transformation: Any, model: Any, options: dict[str, Any]) -> Iterator[None]:
    if isinstance(model, TermBlock):
        refuse(
            "contrib.aggregate_vars",
            model,
            "it would merge outer variables into inner ones",
            "Apply it to the whole model",
        )
    yield
    merged = {id(old): new for old, new in model._var_aggregator_info.var_to_z.items()}
    for term in terms_below(model):
        follow(term, merged)


def _bounds_as_constraints(original: Any, self: Any, model: Any, **options: Any) -> Any:
    with sparing_inner_problems(model):
        return original(self, model, **options)


wrap(mis._VariableBoundsAsConstraints, "_apply_to", _bounds_as_constraints)
