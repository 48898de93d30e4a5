"""Pyomo's preprocessing: it passes over terms as nonlinear, and leaves inner problems alone."""

from __future__ import annotations

from collections.abc import Iterator
from contextvars import ContextVar

import pyomo.environ as pyo
from pyomo.contrib.iis import mis
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.repn import standard_repn

from pyomo_adc.plugins.interop.terms import follow, refuse, terms_below
from pyomo_adc.plugins.interop.transformations import around, surrounded, wrap_transformations
from pyomo_adc.plugins.interop.wrapping import Call, extend, wrap
from pyomo_adc.reading.atoms import NODE_TYPES
from pyomo_adc.reading.markers import update_marker
from pyomo_adc.reading.ownership import TermBlock, enclosing_term
from pyomo_adc.reading.substitution import Expr, leaves

PREPROCESSING = (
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
#: Whether this thread is within one of those.
_IS_PREPROCESSING: ContextVar[bool] = ContextVar("is_preprocessing", default=False)


def _taking_nodes_as_nonlinear(call: Call) -> object:
    """Run a transformation while `_collect` accepts. Only this package's nodes reach that, so the
    model need not be searched for them."""
    token = _IS_PREPROCESSING.set(True)
    try:
        return call.proceed()
    finally:
        _IS_PREPROCESSING.reset(token)


def _collect(node: NumericValue, multiplier: Expr, *settings: object) -> standard_repn.Results:
    """Report `multiplier * node` to `generate_standard_repn` as a nonlinear part.

    Outside preprocessing, refuse it by name as Pyomo would. Several solvers rely on that.
    """
    if not _IS_PREPROCESSING.get():
        raise ValueError(f"Unexpected expression (type {type(node).__name__})")
    return standard_repn.Results(nonl=multiplier * node)


def _references_into_terms(model: BlockData) -> list[pyo.Constraint]:
    """Return the active References on the model that show a constraint of an inner problem."""
    within = enclosing_term(model)
    return [
        component
        for component in model.component_objects(pyo.Constraint, active=True)
        if component.is_reference()
        and any(enclosing_term(c.parent_block()) is not within for c in component.values())
    ]


@around(*PREPROCESSING)
def _sparing_inner_problems(model: BlockData, call: Call) -> Iterator[None]:
    """Keep a transformation from turning a leader's constraint into a bound of the follower.

    The inner variables get their bounds back, and the constraints on them stay active. The terms
    are hidden meanwhile, and so is a Reference that shows an inner constraint on the model.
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
    hidden = [term for term in terms if term.active] + _references_into_terms(model)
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


@around("contrib.aggregate_vars")
def _aggregating(model: BlockData, call: Call) -> Iterator[None]:
    """Let each term follow the merging of variables, which is refused inside a term."""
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


extend(standard_repn._repn_collectors, dict.fromkeys(NODE_TYPES, _collect))
wrap_transformations(PREPROCESSING, "_apply_to", _taking_nodes_as_nonlinear)
# Or `compute_infeasibility_explanation` would relax the bounds of inner variables.
wrap(mis._VariableBoundsAsConstraints, "_apply_to", surrounded(_sparing_inner_problems))
