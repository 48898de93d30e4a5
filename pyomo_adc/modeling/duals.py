"""`dual`: a follower's prices, for the leader to use."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData, VarList

from pyomo_adc.errors import ModelError, SolverFailure
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.graph.response import Duals
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.reading.components import dual_sign, summed
from pyomo_adc.reading.ownership import enclosing_term
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Leaf
from pyomo_adc.reading.term import TermData

COMPONENT = "_adc_dual"


class DualVariables(VarList):
    """The variables that `dual` hands out. They are on the follower's block, but are no inner
    variables."""

    constraints: list[ConstraintData]  # one for each variable, in order


class _Present(NamedTuple):
    """A follower's duals at some values of its variables and Params."""

    leaves: list[Leaf]
    values: list[float | None]
    duals: dict[int, tuple[object, float]]  # by a constraint's `id`: its relation, and its dual


_PRESENT: WeakKeyDictionary[TermData, _Present] = WeakKeyDictionary()


def dual(row: ConstraintData) -> VarData:
    """The dual ``d(optimal value) / d(bound)`` of a follower's constraint, for the leader to use.

    A follower is an ``OptimalValue`` with ``expose=True``. The dual has Pyomo's sign: it is the
    change of the follower's objective per unit of the constraint's bound, such as the price that
    clears a market. Where several duals are optimal, the leader gets the one that it likes best.
    To read a dual only after the solve, use Pyomo's ``dual`` Suffix instead.

    Args:
        row: One constraint of the follower. Of an indexed constraint, give a member.

    Returns:
        A variable for the outer model's objective and constraints, the same one at each call.
        After a solve ``pyo.value`` gives the dual. Do not fix it: write a constraint on it.

    Raises:
        ModelError: If ``row`` is not a single constraint of an exposed follower.

    Example:
        The market buys 40 units, at most 30 from the leader. The rival then sets the price.

        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.bid = pyo.Var(bounds=(0, 20))
        >>> m.market = b = adc.OptimalValue(expose=True)
        >>> b.own = pyo.Var(bounds=(0, 30))
        >>> b.rival = pyo.Var(bounds=(0, None))
        >>> b.balance = pyo.Constraint(expr=b.own + b.rival == 40)
        >>> b.cost = pyo.Objective(expr=m.bid * b.own + 25 * b.rival)
        >>> price = adc.dual(b.balance)
        >>> m.revenue = pyo.Objective(expr=price * b.own, sense=pyo.maximize)
        >>> results = pyo.SolverFactory("prox_adc").solve(m)
        >>> round(pyo.value(price)), round(pyo.value(m.revenue))
        (25, 750)
    """
    if not isinstance(row, ConstraintData) or row.parent_component() is None:
        raise ModelError(
            f"adc.dual was given `{row}`, of type {type(row).__name__}. Give one constraint of "
            "an exposed follower; of an indexed one, give a member."
        )
    term = enclosing_term(row.parent_block())
    if term is None or not term._exposed:
        raise ModelError(
            f"'{row.name}' is no constraint of an exposed follower, so adc.dual cannot take it. "
            "Declare it on an OptimalValue with expose=True, or read its dual from a Suffix."
        )
    for constraint, variable in declared_duals(term):
        if constraint is row:
            return variable
    if term.component(COMPONENT) is None:
        term.add_component(COMPONENT, DualVariables())
        term.component(COMPONENT).constraints = []
    value = _present_value(term, row)
    term.component(COMPONENT).constraints.append(row)
    variable = term.component(COMPONENT).add()
    variable.set_value(value)
    return variable


def declared_duals(term: TermData) -> list[tuple[ConstraintData, VarData]]:
    """Pairs of a constraint and the variable for its dual."""
    variables = term.component(COMPONENT)
    if variables is None:
        return []
    return list(zip(variables.constraints, variables.values(), strict=True))


def read_duals(term: TermData, reader: Reader, inner: InnerProblem) -> Duals | None:
    """The slots of the declared duals, and each as a signed sum of the multipliers of its rows. It
    is None if none is declared. A deactivated constraint has no rows, and so a dual of zero."""
    pairs = declared_duals(term)
    if not pairs:
        return None
    weights: dict[int, Form] = {id(constraint): Form() for constraint, _ in pairs}
    for at, (constraint, right) in enumerate(inner.rows):
        if id(constraint) in weights:
            weights[id(constraint)].linear[at] = -inner.sense * dual_sign(constraint, right)
    for constraint, variable in pairs:
        if variable.fixed:
            raise ModelError(
                f"The dual of '{constraint.name}' is fixed. Unfix it, and write a constraint on it."
            )
    slots = np.array([reader.slot(variable) for _, variable in pairs], dtype=np.intp)
    return Duals(slots, stack(list(weights.values())))


def agreed(
    term: TermData,
    duals: Iterable[tuple[ConstraintData, float]],
    values: list[tuple[VarData, float]],
    is_chosen: bool,
) -> list[tuple[ConstraintData, float]]:
    """The follower's `duals` by constraint, made equal to the variables from `dual`. If
    `is_chosen`, the leader has picked among the optimal duals, and the variables' values replace
    the duals. Otherwise the duals are appended to `values`, to be loaded into the variables."""
    found = pyo.ComponentMap(summed(duals))
    pairs = [(row, variable) for row, variable in declared_duals(term) if row in found]
    if is_chosen:
        found.update((row, variable.value) for row, variable in pairs)
    else:
        values += [(variable, found[row]) for row, variable in pairs]
    return list(found.items())


def _present_value(term: TermData, row: ConstraintData) -> float | None:
    """The constraint's dual at the current values, if all the follower's variables have values.
    One solve serves all its constraints, until one of those values changes."""
    if not term._is_declared:
        return None
    known = _PRESENT.get(term)
    if known is None or id(row) not in known.duals or _values(known.leaves) != known.values:
        if any(v.value is None for v in term.component_data_objects(pyo.Var)):
            return None
        try:
            duals = summed(term._unused_solution().duals)
        except (ModelError, SolverFailure):
            return None
        leaves = term._leaves()
        by_row = {id(other): (other.expr, value) for other, value in duals}
        known = _PRESENT[term] = _Present(leaves, _values(leaves), by_row)
    expression, value = known.duals.get(id(row), (None, None))
    if expression is None or expression is row.expr:
        return value
    del _PRESENT[term]
    return _present_value(term, row)


def _values(leaves: list[Leaf]) -> list[float | None]:
    return [leaf.value for leaf in leaves]
