"""A follower's optimality conditions, in place of `its cost <= its optimal value`.

For a QP that row is flat at its edge, where an error of 1e-6 in it allows 1e-3 in the follower's
variables. And only the conditions have the multipliers that `adc.dual` stands for. They are linear,
but for each complementarity, which is `min(price, slack) <= 0`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.form import Form, add, stack, unstack
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.response import Duals, Multipliers
from pyomo_adc.graph.statement import ALWAYS_TRUE, Row, Statement
from pyomo_adc.inner.follower import Follower
from pyomo_adc.inner.matrices import one
from pyomo_adc.reformulate.reformulation import Reformulation


class FollowerConditions(Reformulation):
    """A follower's `cost <= optimal value` becomes its KKT conditions.

    That is done if its duals are used, in the exact model, and for a QP under the default method.
    """

    def accepts(self, statement: Statement) -> bool:
        return bool(statement.followers)

    def apply(self, statement: Statement) -> None:
        used = statement.used_slots()
        is_default = statement.method == "accelerated"
        for at, follower in statement.followers.items():
            has_duals = follower.duals is not None and used[follower.duals.slots].any()
            is_needed = has_duals or statement.method in ("exact", "guess")
            if is_needed or (is_default and follower.stack.shape[3]):
                _add_conditions(statement, follower, statement.rows[at].name)
                statement.rows[at] = ALWAYS_TRUE
            if is_needed or is_default:
                statement.responses.append(follower)


def _add_conditions(statement: Statement, follower: Follower, name: object) -> None:
    """Add the follower's multipliers, and the rows that make its Lagrangian stationary."""
    # With this factor a price has the units of its slack, whatever the variables' units are.
    R = one(follower.stack.R, 0)
    curvature = np.asarray((R * R).sum(axis=0)).ravel()
    curvature = np.where(curvature > 0, curvature, curvature.max() or 1.0)
    factors = 1 / positive(follower.normals.largest(curvature**-0.5)) ** 2
    limits = unstack(follower.limits)
    found = add_multipliers(statement, limits, follower.sides, factors, follower.duals, name)
    conditions = follower.gradient + follower.weighted_normals(found.functions)
    statement.rows += [Row(form, Role.EQUALITY, name) for form in unstack(conditions)]
    follower.multipliers = found


def add_multipliers(
    statement: Statement,
    limits: Sequence[Form],
    sides: tuple[Vector, Vector],
    factors: Vector,
    duals: Duals | None,
    name: object,
) -> Multipliers:
    """Add a variable `price >= 0` with `min(price, slack) <= 0` for each finite side of each limit,
    and one free price for an equality.

    A limit's multiplier is its factor times its upper price less its lower price. Equalities tie
    the variables of `duals` to the multipliers.
    """
    signed: list[Form] = []
    floors: list[float] = []
    for limit, low, high in zip(limits, *sides, strict=True):
        prices = {}
        is_equality = low == high
        floor = -np.inf if is_equality else 0.0
        for sign, side in [(1.0, high)] if is_equality else [(1.0, high), (-1.0, low)]:
            if not np.isfinite(side):
                continue
            floors.append(floor)
            slot = statement.add_variable(floor, np.inf, "a multiplier")
            prices[slot] = sign
            if not is_equality:
                excess = add([limit, Form(-side)]).scaled(sign)
                pair = statement.builder.atom(Complementarity, [Form(0.0, {slot: -1.0}), excess])
                statement.rows.append(Row(pair.scaled(-1.0), Role.NO_INTERIOR, name))
        signed.append(Form(0.0, prices))
    functions = stack(signed) * factors
    if duals is not None:
        ties = Affine.of(duals.slots) - functions.through(duals.weights)
        statement.rows += [Row(form, Role.EQUALITY, name) for form in unstack(ties)]
    return Multipliers(functions, np.array(floors), duals)
