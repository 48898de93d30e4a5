"""Bounds on terms, for `fbbt`, `compute_bounds_on_expr` and the big-M values of `pyomo.gdp`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.fbbt import fbbt
from pyomo.contrib.fbbt.expression_bounds_walker import ExpressionBoundsVisitor
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.errors import ModelError
from pyomo_adc.graph.intervals import ANYWHERE, Interval
from pyomo_adc.plugins.interop.wrapping import Call, extend, wrap
from pyomo_adc.reading import nodes
from pyomo_adc.reading.atoms import NODE_TYPES, ADCFunction_SolveWith_prox_adc
from pyomo_adc.reading.ownership import owner
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Expr, Substitution


def interval(node: NumericValue, arguments: Sequence[Interval]) -> Interval:
    """Return bounds on one of this package's nodes, from bounds on its arguments.

    A maximum and a minimum increase in each argument, and a norm in each absolute value.
    """
    if isinstance(node, nodes.ADCFollower_SolveWith_prox_adc):
        return ANYWHERE  # or `fbbt` would drop its marker as always satisfied
    if isinstance(node, nodes.ADCTerm_SolveWith_prox_adc):
        return _term_interval(node, arguments)
    if isinstance(node, ADCFunction_SolveWith_prox_adc):
        return node.operation.atom.image(arguments, node.operation.parameter)
    if isinstance(node, nodes.ADCNorm_SolveWith_prox_adc):
        arguments = [(max(low, -high, 0), max(-low, high)) for low, high in arguments]
    lows, highs = zip(*arguments, strict=True)
    return node._apply_operation(lows), node._apply_operation(highs)


def _term_interval(
    node: nodes.ADCTerm_SolveWith_prox_adc, arguments: Sequence[Interval]
) -> Interval:
    """Bound a term by reading it with a new variable of those bounds, or a number, for each
    argument."""
    stand_ins = pyo.VarList()
    stand_ins.construct()
    pairs = []
    for leaf, (low, high) in node._paired(arguments):
        stand_in = low
        if low != high:
            stand_in = stand_ins.add()
            stand_in.bounds = low, high
        pairs.append((leaf, stand_in))
    reader = Reader()
    try:
        with np.errstate(all="ignore"), reader.entered(node.term, Substitution(tuple(pairs))):
            low, high = node.term._range(reader)
    except ModelError:  # the solver will say what is wrong with the term
        return ANYWHERE
    return (low, high) if low <= high else ANYWHERE


def _upward(visitor: fbbt._FBBTVisitorLeafToRoot, node: NumericValue, *args: Expr) -> None:
    """Bound a node in `fbbt`'s pass from the leaves to the root."""
    visitor.bnds_dict[node] = interval(node, [visitor.bnds_dict[arg] for arg in args])


def _downward(node: NumericValue, bounds: ComponentMap, tolerance: float) -> None:
    """Do nothing in the pass back to the leaves, so that a node's bounds tighten none of its
    arguments."""


def _visited(visitor: ExpressionBoundsVisitor, node: NumericValue, *ends: Interval) -> Interval:
    """Bound a node for `ExpressionBoundsVisitor`, from which `pyomo.gdp` gets its big-Ms."""
    return interval(node, ends)


def _sparing_inner_variables(call: Call) -> tuple[bool, None]:
    """Keep `fbbt` from tightening a follower's variable, since a leader's constraint must not
    become a bound of the follower."""
    node = call.argument(1)
    if isinstance(node, VarData):
        term = owner(node)
        if term is not None and term._exposed:
            low, high = node.bounds
            call.argument(0).bnds_dict[node] = (
                -math.inf if low is None else low,
                math.inf if high is None else high,
            )
            return True, None
    return call.proceed()


extend(fbbt._prop_bnds_leaf_to_root_map, dict.fromkeys(NODE_TYPES, _upward))
extend(fbbt._prop_bnds_root_to_leaf_map, dict.fromkeys(NODE_TYPES, _downward))
extend(ExpressionBoundsVisitor._operator_dispatcher, dict.fromkeys(NODE_TYPES, _visited))
wrap(fbbt._FBBTVisitorRootToLeaf, "visiting_potential_leaf", _sparing_inner_variables)
