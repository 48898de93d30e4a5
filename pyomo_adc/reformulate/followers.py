"""A follower's optimality conditions, in place of `its cost <= its optimal value`.

For a QP that row is flat at its edge, where an error of 1e-6 in it allows 1e-3 in the follower's
variables. And only the conditions have the multipliers that `adc.dual` stands for. They are linear,
but for each complementarity, which is `min(price, slack) <= 0`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.form import unstack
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
    """Add the follower's dual, and its complementarity."""
    # With this factor a price has the units of its slack, whatever the variables' units are.
    R = one(follower.stack.R, 0)
    curvature = np.asarray((R * R).sum(axis=0)).ravel()
    curvature = np.where(curvature > 0, curvature, curvature.max() or 1.0)
    factors = 1 / positive(follower.blocks.normals.largest(curvature**-0.5)) ** 2
    target = StatementTarget(statement, name)
    found = follower.blocks.add_dual(target, follower.roots, factors)
    follower.multipliers = target.complete(found, follower.limits, follower.duals)


@dataclass
class StatementTarget:
    """A statement as the `Target` of an inner problem's dual. Its new rows get this `name`."""

    statement: Statement
    name: object

    def columns(self, count: int, lower: Vector, upper: Vector) -> Affine:
        ends = zip(lower.tolist(), upper.tolist(), strict=True)
        slots = [self.statement.add_variable(*pair, "a multiplier") for pair in ends]
        return Affine.of(np.array(slots, dtype=np.intp))

    def zero(self, body: Affine) -> None:
        self.statement.rows += [Row(form, Role.EQUALITY, self.name) for form in unstack(body)]

    def complete(self, found: Multipliers, limits: Affine, duals: Duals | None) -> Multipliers:
        """Add `min(price, slack) <= 0` for each inequality among the `limits`, and equalities that
        tie the variables of `duals` to the multipliers. Returns these, with the `duals`."""
        prices, slacks = found.pairs(limits)
        for pair in zip(unstack(-prices), unstack(-slacks), strict=True):
            node = self.statement.builder.atom(Complementarity, pair)
            self.statement.rows.append(Row(node.scaled(-1.0), Role.NO_INTERIOR, self.name))
        if duals is not None:
            self.zero(Affine.of(duals.slots) - found.functions.through(duals.weights))
        return found._replace(duals=duals)
