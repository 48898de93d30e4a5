"""Bounds on terms, for `fbbt`, `compute_bounds_on_expr` and the big-M values of `pyomo.gdp`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt import fbbt
from pyomo.contrib.fbbt.expression_bounds_walker import ExpressionBoundsVisitor

from pyomo_adc.errors import ModelError
from pyomo_adc.plugins.interop.wrapping import wrap
from pyomo_adc.reading import nodes
from pyomo_adc.reading.ownership import owner
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Substitution

Interval = tuple[float, float]
ANYWHERE = (-math.inf, math.inf)


def interval(node: Any, arguments: Sequence[Interval]) -> Interval:
    """Bounds on one of this package's nodes, from bounds on its arguments."""
    if isinstance(node, nodes.ADCFollower_SolveWith_prox_adc):
        return ANYWHERE  # or `fbbt` would drop its marker as always satisfied
    if isinstance(node, nodes.ADCTerm_SolveWith_prox_adc):
        return _term_interval(node, arguments)
    if isinstance(node, nodes.ADCNorm_SolveWith_prox_adc):
        arguments = [(max(low, -high, 0), max(-low, high)) for low, high in arguments]
    lows, highs = zip(*arguments, strict=True)
    return node._apply_operation(lows), node._apply_operation(highs)


def _term_interval(node: Any, arguments: Sequence[Interval]) -> Interval:
    """The term is read with a variable of those bounds, or a number, for each argument."""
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


def _upward(visitor: Any, node: Any, *args: Any) -> None:
    visitor.bnds_dict[node] = interval(node, [visitor.bnds_dict[arg] for arg in args])


def _downward(node: Any, bounds: Any, tolerance: float) -> None:
    """Bounds on a node tighten none of its arguments."""


def _sparing_inner_variables(original: Any, self: Any, node: Any) -> Any:
    """A leader's constraint on a follower's variable must not become a bound of the follower."""
    if getattr(node, "ctype", None) is pyo.Var and hasattr(node, "parent_component"):
        term = owner(node)
        if term is not None and term._exposed:
            low, high = node.bounds
            self.bnds_dict[node] = (
                -math.inf if low is None else low,
                math.inf if high is None else high,
            )
            return True, None
    return original(self, node)


for _kind in nodes.NODE_TYPES:
    fbbt._prop_bnds_leaf_to_root_map[_kind] = _upward
    fbbt._prop_bnds_root_to_leaf_map[_kind] = _downward
    ExpressionBoundsVisitor._operator_dispatcher[_kind] = lambda _, node, *ends: interval(
        node, ends
    )
wrap(fbbt._FBBTVisitorRootToLeaf, "visiting_potential_leaf", _sparing_inner_variables)
