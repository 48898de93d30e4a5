"""What a block holds, and a constraint's sides. Whatever is not read is refused by name."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from numbers import Real

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, Component, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import EqualityExpression
from pyomo.network import Port

from pyomo_adc.errors import ModelError
from pyomo_adc.reading.markers import Markers
from pyomo_adc.reading.ownership import TermBlock, enclosing_term, is_term_type
from pyomo_adc.reading.substitution import Expr

NEARLY_WHOLE = 1e-9  # a bound such as 0.3 / 0.1 misses an integer by rounding alone
RANGE_ARGUMENTS = 3  # of `lower <= body <= upper`
#: These constrain nothing by themselves.
PASSIVE = {
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Param, pyo.Expression, pyo.Suffix, pyo.BooleanVar),
    *(pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction, Port, pyo.Connector),
}
#: By a type that is not read, what rewrites it.
TRANSFORMATIONS = {
    **dict.fromkeys(["Disjunct", "Disjunction"], "gdp.bigm"),
    **dict.fromkeys(["DerivativeVar", "Integral"], "dae.finite_difference"),
    "Complementarity": "mpec.simple_disjunction and then gdp.bigm",
    "LogicalConstraint": "core.logical_to_linear",
    "Arc": "network.expand_arcs",
}


class Contents:
    """The active components of a block and of its active plain sub-blocks.

    A Reference to a part of another term adds nothing: that part stays the term's own.
    """

    def __init__(self, root: BlockData) -> None:
        self.objectives: list[ObjectiveData] = []
        self.constraints: list[ConstraintData] = []
        self.variables: list[pyo.Var] = []  # whole components
        self.terms: list[TermBlock] = []
        self.special_sets: list[SOSConstraintData] = []
        blocks = [root]
        lists: dict[type, list[ComponentData]] = {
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
                    tool = TRANSFORMATIONS.get(kind.__name__, "a transformation")
                    raise ModelError(
                        f"'{component.name}' has type {kind.__name__}, which prox_adc does not "
                        f"read. Deactivate it, or turn it into constraints with {tool}."
                    )


def _is_of_other_term(data: ComponentData, within: TermBlock | None) -> bool:
    """Whether a component lies inside a term other than `within`."""
    term = enclosing_term(data.parent_block())
    return term is not None and term is not within


def _is_active(component: Component) -> bool:
    """Whether a component of a type that is not read could constrain the model."""
    if isinstance(component, ActiveComponent):
        return any(data.active for data in component.values())
    return not isinstance(component, pyo.Set)


def sides(constraint: ConstraintData) -> Iterator[tuple[Expr, Expr, bool]]:
    """Yield `(left, right, is_equality)` for each relation `left <= right` or `left == right` in a
    constraint.

    A range gives two relations, or one equality if its bounds are equal. An infinite bound gives
    none.
    """
    relation = constraint.expr
    args = relation.args
    if isinstance(relation, EqualityExpression):
        yield args[0], args[1], True
    elif len(args) == RANGE_ARGUMENTS and _are_equal_numbers(args[0], args[2]):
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


def dual_sign(constraint: ConstraintData, right: Expr) -> float:
    """Return 1 if `left <= right` bounds the constraint's body from above, as Pyomo sees it, and
    else -1."""
    if len(constraint.expr.args) == RANGE_ARGUMENTS:
        return 1.0 if right is constraint.expr.args[2] else -1.0
    return -1.0 if constraint.body is right else 1.0


def summed(duals: Iterable[tuple[ConstraintData, float]]) -> list[tuple[ConstraintData, float]]:
    """Add up the duals of each constraint. A range has two rows, of which at most one binds."""
    totals: dict[int, tuple[ConstraintData, float]] = {}
    for constraint, dual in duals:
        _, before = totals.get(id(constraint), (constraint, 0.0))
        totals[id(constraint)] = constraint, before + dual
    return list(totals.values())


def _are_equal_numbers(lower: Expr | None, upper: Expr | None) -> bool:
    number = _number(lower)
    return number is not None and number == _number(upper)


def _number(side: NumericValue | None) -> Real | None:
    """Return the value of a side that can hold no variable, and else None."""
    if side is None or isinstance(side, Real):
        return side
    return None if side.is_potentially_variable() else pyo.value(side, exception=False)


def variable_bounds(variable: VarData) -> tuple[float, float]:
    """Return the bounds of a variable. Those of an integer are rounded inwards."""
    if variable.domain is pyo.Reals or variable.is_continuous():
        return _bounds(variable)
    if not variable.is_integer():
        raise ModelError(
            f"The domain of '{variable.name}' is neither an interval nor a run of integers. Write "
            "it as a sum of its values, each times a binary variable."
        )
    low, high = _bounds(variable)
    return float(np.ceil(low - NEARLY_WHOLE)), float(np.floor(high + NEARLY_WHOLE))


def _bounds(variable: VarData) -> tuple[float, float]:
    """Return a variable's bounds as floats, infinite where it has none."""
    try:
        low, high = variable.bounds
    except ValueError as error:
        raise ModelError(f"The bounds of '{variable.name}' have no value: {error}") from None
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def current_value(variable: VarData) -> float:
    """Return a variable's value, which must be a finite number."""
    if variable.value is None or not math.isfinite(variable.value):
        raise ModelError(f"The value of '{variable.name}' is {variable.value}. Give it a number.")
    return float(variable.value)
