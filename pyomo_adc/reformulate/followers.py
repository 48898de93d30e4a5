"""A follower's optimality, as `its cost <= its optimal value` or as its optimality conditions.

For a QP that row is flat at its edge, where an error of 1e-6 in it allows 1e-3 in the follower's
variables. And only the conditions have the multipliers that `adc.dual` stands for. They are linear,
but for each complementarity, which is `min(price, slack) <= 0`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.atoms.atom import Call
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.curvature import CONVEX
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.graph.nodes import Node
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.response import Duals, Multipliers
from pyomo_adc.graph.statement import ALWAYS_TRUE, Row, Statement
from pyomo_adc.inner.conditions import priced_sides
from pyomo_adc.inner.follower import Follower
from pyomo_adc.inner.matrices import one
from pyomo_adc.reformulate.reformulation import Reformulation


class FollowerConditions(Reformulation):
    """A follower's blank row becomes `cost <= optimal value`, or else it gets its KKT conditions.

    It gets those if its duals are used, in the exact model, and for a QP under the default method.
    """

    def accepts(self, statement: Statement) -> bool:
        return bool(statement.followers)

    def apply(self, statement: Statement) -> None:
        used = statement.used_slots()
        is_default = statement.method == "accelerated"
        for at, follower in statement.followers.items():
            first = len(statement.rows)
            has_duals = follower.duals is not None and used[follower.duals.slots].any()
            is_needed = has_duals or statement.method in ("exact", "guess")
            if is_needed or (is_default and follower.stack.shape[3]):
                _add_conditions(statement, follower, statement.rows[at].name)
                statement.rows[at] = ALWAYS_TRUE
            else:
                statement.rows[at] = _held_to_value(statement, follower, statement.rows[at].name)
            if is_needed or is_default:
                statement.responses.append(follower)
            statement.inner_rows += [*follower.rows, at, *range(first, len(statement.rows))]


def _held_to_value(statement: Statement, follower: Follower, name: object) -> Row:
    """`cost(x, y) <= value(x)`. Of the feasible `y`, only an optimal one meets it."""
    builder = statement.builder
    builder.name = follower.name
    pairs = zip(unstack(follower.blocks.costs), unstack(follower.y), strict=True)
    products = [builder.call("times", pair) for pair in pairs]
    squares = Form(products=[(0.5, entry, entry) for entry in unstack(follower.roots)])
    gap = add([*products, squares, follower.value.scaled(-1.0)])
    return Row(builder.lowered(gap), Role.NO_INTERIOR, name)


def _add_conditions(statement: Statement, follower: Follower, name: object) -> None:
    """Add the follower's dual, and its complementarity."""
    # With this factor a price has the units of its slack, whatever the variables' units are.
    R = one(follower.stack.R, 0)
    curvature = np.asarray((R * R).sum(axis=0)).ravel()
    curvature = np.where(curvature > 0, curvature, curvature.max(initial=0.0) or 1.0)
    factors = 1 / positive(follower.blocks.normals.largest(curvature**-0.5)) ** 2
    # An equality has no slack. Its price gets coefficients near 1, on which its tolerance rests.
    factors = np.where(np.equal(*follower.blocks.sides), np.sqrt(factors), factors)
    target = StatementTarget(statement, name)
    holds_variables = follower.blocks.normals.largest(np.ones(len(curvature))) > 0
    sides = priced_sides(follower.blocks.sides, holds_variables, follower.duals)
    found = follower.blocks.add_dual(target, follower.roots, factors, sides=sides)
    follower.multipliers = target.complete(found, follower.limits, follower.duals)


@dataclass
class StatementTarget:
    """A statement as the `Target` of an inner problem's dual. Its new rows get this `name`."""

    statement: Statement
    name: object

    def columns(self, count: int, lower: Vector, upper: Vector) -> Affine:
        ends = list(zip(lower.tolist(), upper.tolist(), strict=True))
        slots = self.statement.add_variables(ends, "a multiplier")
        return Affine.of(np.arange(slots.start, slots.stop))

    def zero(self, body: Affine) -> None:
        self._add_rows(unstack(body), Role.EQUALITY)

    def _add_rows(self, bodies: list[Form], role: Role) -> None:
        self.statement.rows += [Row(body, role, self.name) for body in bodies]

    def complete(self, found: Multipliers, limits: Affine, duals: Duals | None) -> Multipliers:
        """Add `min(price, slack) <= 0` for each inequality among the `limits`, and equalities that
        tie the variables of `duals` to the multipliers. Returns these, with the `duals`."""
        prices, slacks = found.pairs(limits)
        builder, name = self.statement.builder, self.name
        first = len(builder.nodes)
        # Each price is a new variable, at least zero, so there is no equal node to look for.
        for price, excess in zip(prices.columns.tolist(), unstack(-slacks), strict=True):
            bits, (low, high), depth = builder.summary(excess)
            call = Call((Form(0.0, {price: -1.0}), excess))
            inputs = [price, *excess.linear]
            ends = low, high if high > 0 else 0.0
            node = Node(Complementarity, call, name, inputs, bits & CONVEX, ends, depth + 1)
            builder.nodes.append(node)
        minima = [Form(0.0, {slot: -1.0}) for slot in range(first, len(builder.nodes))]
        self._add_rows(minima, Role.NO_INTERIOR)
        if duals is not None:
            self.zero(Affine.of(duals.slots) - found.functions.through(duals.weights))
        return found._replace(duals=duals)
