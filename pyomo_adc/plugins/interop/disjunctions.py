"""`pyomo.gdp`: terms in and on disjuncts, and disjunctions within an inner problem."""

from __future__ import annotations

import math
from collections.abc import Iterator

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.fbbt.expression_bounds_walker import ExpressionBoundsVisitor
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.transformation import Transformation
from pyomo.gdp import Disjunct, GDP_Error
from pyomo.gdp.plugins.bigm_mixin import _BigM_MixIn

from pyomo_adc.errors import ModelError
from pyomo_adc.plugins.interop.terms import as_blocks, refuse, terms_of
from pyomo_adc.plugins.interop.transformations import around, targets, targets_meet_terms
from pyomo_adc.plugins.interop.wrapping import Call, wrap
from pyomo_adc.reading.nodes import nodes_in
from pyomo_adc.reading.ownership import terms_in

#: These rewrite a disjunct's constraints in ways that no term survives, or give them to a solver.
REWRITING = (
    "gdp.between_steps",
    "gdp.binary_multiplication",
    "gdp.hull",
    "gdp.mbigm",
    "gdp.partition_disjuncts",
)
BLOCKS = (pyo.Block, Disjunct)


@around("gdp.bigm", applies=targets_meet_terms)
def _relaxing(model: BlockData, call: Call) -> Iterator[None]:
    """Let `gdp.bigm` pass over terms on disjuncts, and find the disjunctions within inner
    problems."""
    _admit_terms(call.argument(0), _disjuncts(targets(model, call)))
    with as_blocks(model):
        yield


def _meets_terms_or_nodes(model: BlockData, call: Call) -> bool:
    """Whether there is a term to enter, or a body to lift. A maximum needs no term."""
    return targets_meet_terms(model, call) or bool(_with_nodes(_disjuncts(targets(model, call))))


@around(*REWRITING, applies=_meets_terms_or_nodes)
def _rewriting(model: BlockData, call: Call) -> Iterator[None]:
    """Do as for `gdp.bigm`, but first move the constraint bodies with terms out of the
    disjuncts."""
    disjuncts = _disjuncts(targets(model, call))
    _admit_terms(call.argument(0), disjuncts)
    _lift(model, disjuncts)
    with as_blocks(model):
        yield


def _disjuncts(components: list[ComponentBase]) -> ComponentSet:
    """Return the active disjuncts that a transformation of these targets will meet."""
    return ComponentSet(
        block
        for data in components
        if isinstance(data, BlockData)
        for block in data.block_data_objects(active=True, descend_into=BLOCKS)
        if block.ctype is Disjunct
    )


def _admit_terms(transformation: Transformation, disjuncts: ComponentSet) -> None:
    """Tell the transformation to pass over terms on disjuncts, which constrain nothing by
    themselves. A follower does, and is refused."""
    for term in (term for disjunct in disjuncts for term in terms_in(disjunct, active=True)):
        if term._exposed:
            refuse(
                "A disjunct",
                term,
                "a follower cannot be switched off",
                "Declare it outside the disjunct, and keep there the constraints that use it",
            )
        getattr(transformation, "handlers", {})[term.ctype] = False


def _with_nodes(disjuncts: ComponentSet) -> ComponentSet:
    """Return the active constraints of these disjuncts that hold one of this package's nodes."""
    return ComponentSet(
        constraint
        for disjunct in disjuncts
        for constraint in disjunct.component_data_objects(pyo.Constraint, active=True)
        if any(True for _ in nodes_in(constraint.expr))
    )


def _lift(model: BlockData, disjuncts: ComponentSet) -> None:
    """Move each constraint body with a term out of its disjunct, and leave a variable there.

    `body <= b` becomes `t <= b`, with `body <= t` on the model. So a convex one stays convex.
    """
    constraints = _with_nodes(disjuncts)
    if not constraints:
        return
    visitor = ExpressionBoundsVisitor(leaf_bounds=_local_bounds(model))
    ranges = [_finite_range(constraint, visitor) for constraint in constraints]
    block = pyo.Block(concrete=True)
    block.body = pyo.VarList()
    block.ties = pyo.ConstraintList()
    host = _outside_disjuncts(model)
    host.add_component(unique_component_name(host, "_adc_disjunct_bodies"), block)
    for constraint, ends in zip(constraints, ranges, strict=True):
        lower, body, upper = constraint.to_bounded_expression()
        variable = block.body.add()
        variable.bounds = ends
        if lower is None:
            block.ties.add(body <= variable)
        elif upper is None:
            block.ties.add(body >= variable)
        else:
            block.ties.add(body == variable)
        constraint.set_value(variable == upper if constraint.equality else (lower, variable, upper))


def _outside_disjuncts(block: BlockData) -> BlockData:
    """Return the nearest block at or above this one that lies in no disjunct."""
    found = block
    while block.parent_block() is not None:
        if block.ctype is Disjunct:
            found = block.parent_block()
        block = block.parent_block()
    return found


def _local_bounds(model: BlockData) -> ComponentMap:
    """Return the bounds of the variables declared local to a disjunct, widened to hold 0, their
    value while it is off."""
    found = ComponentMap()
    for suffix in model.component_objects(pyo.Suffix, descend_into=BLOCKS):
        if suffix.local_name == "LocalVars":
            for variable in (v for listed in suffix.values() for v in listed):
                low, high = ExpressionBoundsVisitor().walk_expression(variable)
                found[variable] = min(low, 0), max(high, 0)
    return found


def _finite_range(
    constraint: ConstraintData, visitor: ExpressionBoundsVisitor
) -> tuple[float, float]:
    """Return bounds on a constraint's body, which must be finite."""
    low, high = visitor.walk_expression(constraint.body)
    if math.isinf(low) or math.isinf(high):
        raise _unbounded(constraint)
    return low, high


def _unbounded(constraint: ConstraintData) -> ModelError:
    """Return the error for a constraint in a disjunct whose body has no finite bounds."""
    terms = terms_of(constraint.expr)
    held = f"the term '{terms[0].name}'" if terms else "a maximum, minimum or norm"
    return ModelError(
        f"'{constraint.name}' is in a disjunct and holds {held}, but has no finite bounds. Bound "
        "its variables, a term's inner ones too; or use gdp.bigm, and give it `bigM`."
    )


def _estimate(call: Call) -> tuple[float, float]:
    """Estimate a big-M as Pyomo does. If that fails on a term, the error names the term."""
    try:
        return call.proceed()
    except GDP_Error:
        expr, constraint = call.argument(1), call.argument(2)
        if not terms_of(expr):
            raise
        raise _unbounded(constraint) from None


wrap(_BigM_MixIn, "_estimate_M", _estimate)
