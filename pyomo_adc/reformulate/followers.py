"""A quadratic follower's optimality conditions, in place of `its cost <= its optimal value`.

That row is flat at its edge, where an error of 1e-6 in it allows 1e-3 in the follower's variables.
The conditions are linear, but for each complementarity, which is `min(price, slack) <= 0`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.form import Form, add, stack, unstack
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import ALWAYS_TRUE, Row, Statement, Variable
from pyomo_adc.reformulate.reformulation import Reformulation


class QuadraticFollower(NamedTuple):
    """Its limits are its rows and then its variables, as functions of the outer model's slots."""

    gradient: Affine  # of its cost, by its variables
    limits: Affine
    low: Vector
    high: Vector
    normals: Affine  # of the limits, by the positions of its variables
    curvature: Vector  # the diagonal of its Hessian


class FollowerConditions(Reformulation):
    def accepts(self, statement: Statement) -> bool:
        return bool(statement.followers)

    def apply(self, statement: Statement) -> None:
        for at, follower in statement.followers.items():
            _add_conditions(statement, follower, statement.rows[at].name)
            statement.rows[at] = ALWAYS_TRUE
        statement.followers = {}


def _add_conditions(statement: Statement, follower: QuadraticFollower, name: object) -> None:
    multipliers: list[Form] = []
    for low, high, limit in zip(follower.low, follower.high, unstack(follower.limits), strict=True):
        if low == high:
            multipliers.append(_new_variable(statement, -np.inf))
            continue
        parts = []
        for sign, side in ((1.0, high), (-1.0, low)):
            if np.isfinite(side):
                price = _new_variable(statement, 0.0)
                excess = add([limit, Form(-side)]).scaled(sign)
                pair = statement.builder.atom(Complementarity, [price.scaled(-1.0), excess])
                statement.rows.append(Row(pair.scaled(-1.0), Role.NO_INTERIOR, name))
                parts.append(price.scaled(sign))
        multipliers.append(add(parts))
    # With this factor a price has the units of its slack, whatever the variables' units are.
    curvature = np.where(follower.curvature > 0, follower.curvature, follower.curvature.max())
    factors = 1 / positive(follower.normals.largest(curvature**-0.5)) ** 2
    normals = follower.normals.to_sparse(len(follower.gradient))
    conditions = follower.gradient + (stack(multipliers) * factors).through(normals.T)
    statement.rows += [Row(form, Role.EQUALITY, name) for form in unstack(conditions)]


def _new_variable(statement: Statement, lower: float) -> Form:
    slot = statement.builder.variable((lower, np.inf))
    statement.variables[slot] = Variable(lower, np.inf)
    return Form(0.0, {slot: 1.0})
