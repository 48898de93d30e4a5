"""What a block holds, and a constraint's sides. Whatever is not read is refused by name."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.relational_expr import EqualityExpression
from pyomo.network import Port

from pyomo_adc.errors import ModelError
from pyomo_adc.reading.markers import Markers
from pyomo_adc.reading.ownership import enclosing_term, is_term_type

NEARLY_WHOLE = 1e-9  # a bound such as 0.3 / 0.1 misses an integer by rounding alone
#: These constrain nothing by themselves.
PASSIVE = {
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Param, pyo.Expression, pyo.Suffix, pyo.BooleanVar),
    *(pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction, Port, pyo.Connector),
}


class Contents:
    """The active components of a block and of its active plain sub-blocks.

    A Reference to a part of another term adds nothing: that part stays the term's own.
    """

    def __init__(self, root: Any) -> None:
        self.objectives: list[Any] = []
        self.constraints: list[Any] = []
        self.variables: list[Any] = []  # whole components
        self.terms: list[Any] = []
        self.special_sets: list[Any] = []
        blocks = [root]
        lists = {
            pyo.Objective: self.objectives,
            pyo.Constraint: self.constraints,
            pyo.SOSConstraint: self.special_sets,
            pyo.Block: blocks,
            pyo.Piecewise: blocks,
        }
        seen: set[int] = set()  # a Reference lists a component again
        within = enclosing_term(root)
        for block in blocks:
            for component in block.component_map().values():
                kind = component.ctype
                if kind is pyo.Var:
                    self.variables.append(component)
                elif isinstance(component, Markers):
                    continue
                elif kind in lists or is_term_type(kind):
                    found = [d for d in component.values() if d.active and id(d) not in seen]
                    if component.is_reference():
                        found = [d for d in found if not _is_of_other_term(d, within)]
                    seen.update(map(id, found))
                    lists.get(kind, self.terms).extend(found)
                elif kind not in PASSIVE and _is_active(component):
                    raise ModelError(
                        f"'{component.name}' is a {kind.__name__}, which prox_adc does not read. "
                        "Deactivate it, or transform it into constraints, as gdp.bigm does."
                    )


def _is_of_other_term(data: Any, within: Any) -> bool:
    term = enclosing_term(data.parent_block())
    return term is not None and term is not within


def _is_active(component: Any) -> bool:
    if isinstance(component, ActiveComponent):
        return any(data.active for data in component.values())
    return not isinstance(component, pyo.Set)


def sides(constraint: Any) -> Iterator[tuple[Any, Any, bool]]:
    """Triples `(left, right, is an equality)` that say `left <= right`."""
    relation = constraint.expr
    args = relation.args
    if isinstance(relation, EqualityExpression):
        yield args[0], args[1], True
    elif len(args) == 3 and _number(args[0]) is not None and _number(args[0]) == _number(args[2]):
        yield args[1], args[2], True
    else:
        for left, right in pairwise(args):
            if not (
                left is None
                or right is None
                or _number(left) == -math.inf
                or _number(right) == math.inf
            ):
                yield left, right, False


def dual_sign(constraint: Any, right: Any) -> float:
    """+1 if `left <= right` bounds the constraint's body from above, as Pyomo sees it."""
    if len(constraint.expr.args) == 3:
        return 1.0 if right is constraint.expr.args[2] else -1.0
    return -1.0 if constraint.body is right else 1.0


def summed(duals: Iterable[tuple[Any, float]]) -> list[tuple[Any, float]]:
    """By constraint. A range has two rows, of which at most one binds."""
    total = pyo.ComponentMap()
    for constraint, dual in duals:
        total[constraint] = total.get(constraint, 0.0) + dual
    return list(total.items())


def _number(side: Any) -> Any:
    if side is None or isinstance(side, Real):
        return side
    return None if side.is_potentially_variable() else pyo.value(side, exception=False)


def inner_bounds(variable: Any) -> tuple[float, float]:
    if variable.domain is not pyo.Reals and not variable.is_continuous():
        raise ModelError(
            f"'{variable.name}' is an integer variable of an inner problem, whose value would then "
            "jump, and have no dual. Fix it or relax its domain; or, if the inner problem is only "
            "minimised, write its variables and constraints in the outer model."
        )
    return _bounds(variable)


def outer_bounds(variable: Any) -> tuple[float, float]:
    """An integer variable's are whole."""
    if variable.domain is pyo.Reals or variable.is_continuous():
        return _bounds(variable)
    if not variable.is_integer():
        raise ModelError(
            f"The domain of '{variable.name}' is neither an interval nor a run of integers. Write "
            "it as a sum of its values, each times a binary variable."
        )
    low, high = _bounds(variable)
    return float(np.ceil(low - NEARLY_WHOLE)), float(np.floor(high + NEARLY_WHOLE))


def _bounds(variable: Any) -> tuple[float, float]:
    try:
        low, high = variable.bounds
    except ValueError as error:
        raise ModelError(f"The bounds of '{variable.name}' have no value: {error}") from None
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def current_value(variable: Any) -> float:
    if variable.value is None or not math.isfinite(variable.value):
        raise ModelError(f"The value of '{variable.name}' is {variable.value}. Give it a number.")
    return float(variable.value)
