"""Substituting a variable that an equality defines: `a q + f(x) == 0` gives `q = -f(x) / a`.

The two halves of an equality hide whether `q` is pushed up or down, and at a kink of `f` they
leave no room to move. The variable's slot becomes a node, and its bounds become rows.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.atoms.atom import Call
from pyomo_adc.graph.atoms.identity import Identity
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.nodes import Nodes
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import ALWAYS_TRUE, Row, Statement
from pyomo_adc.reformulate.reformulation import Prices, Reformulation


class Definition(NamedTuple):
    slot: int
    row: int
    weight: float  # of the variable in the row
    bounds: list[tuple[int, float]]  # their new rows, and the variable's sign in each


class DefinedVariables(Reformulation):
    """A smooth `f` is substituted only where `q` merely names the objective. Elsewhere Newton's
    steps do better with the equality, and with the start that the user gave `q`. Beside integers
    an inequality may name the objective too, so that their moves show their gain."""

    def __init__(self) -> None:
        self._has_integers = False
        self._done: list[Definition] = []

    def accepts(self, statement: Statement) -> bool:
        self._has_integers = any(variable.integer for variable in statement.variables.values())
        return any(self._may_define(statement, row) for row in statement.rows)

    def _may_define(self, statement: Statement, row: Row) -> bool:
        roles = (Role.EQUALITY, Role.INEQUALITY)[: 1 + self._has_integers]
        return row.role in roles and not statement.builder.is_affine(row.body)

    def apply(self, statement: Statement) -> None:
        nodes = statement.builder.nodes
        readers = [node for node in nodes if node.family is not None]
        pinned = {s for node in readers if not node.family.nests for s in node.inputs}  # type: ignore[union-attr]
        pinned |= {slot for slot, _ in statement.exclusions}
        uses = Counter(slot for row in statement.rows for slot in row.body.linear)
        uses.update(slot for node in readers for slot in set(node.inputs))
        for at, row in enumerate(statement.rows):
            if not self._may_define(statement, row):
                continue
            nonlinear = [slot for slot in row.body.linear if slot not in statement.variables]
            read = _ancestors(statement.builder, nonlinear)
            is_equality = row.role is Role.EQUALITY
            kinked = is_equality and any(
                not (nodes[slot].family or Identity).smooth for slot in read if nodes[slot].family
            )
            candidates = [
                slot
                for slot, weight in row.body.linear.items()
                if weight and slot in statement.variables and slot not in read | pinned
                if not statement.variables[slot].integer
                if kinked or (uses[slot] == 1 and slot in statement.objective.linear)
                if is_equality or _presses(statement, slot, weight)
            ]
            if len(candidates) == 1 or (candidates and kinked):
                self._define(statement, at, min(candidates, key=lambda s: _limits(statement, s)))
        if self._done:
            statement.builder.recompose()

    def invert(self, prices: Prices, values: Vector) -> None:
        for slot, row, weight, bounds in self._done:
            prices.rows[row] = -prices.slots[slot] / weight
            prices.slots[slot] = -sum(sign * prices.rows[at] for at, sign in bounds)

    def _define(self, statement: Statement, at: int, slot: int) -> None:
        row = statement.rows[at]
        variable = statement.variables.pop(slot)
        weight = row.body.linear[slot]
        rest = Form(row.body.constant, {s: w for s, w in row.body.linear.items() if s != slot})
        value = rest.scaled(-1 / weight)
        builder = statement.builder
        low, high = builder.interval(value)
        builder.nodes[slot] = builder.nodes[slot]._replace(
            family=Identity, item=Call([value]), name=row.name, inputs=list(value.linear)
        )
        statement.definitions[slot] = row.name
        statement.rows[at] = ALWAYS_TRUE
        bounds = []
        for side, sign, bound, reached in (
            ("lower", -1.0, variable.lower, low),
            ("upper", 1.0, variable.upper, high),
        ):
            if sign * reached > sign * bound:
                bounds.append((len(statement.rows), sign))
                name = f"the {side} bound of '{variable.name}'"
                statement.rows.append(Row(Form(-sign * bound, {slot: sign}), Role.INEQUALITY, name))
        self._done.append(Definition(slot, at, weight, bounds))


def _presses(statement: Statement, slot: int, weight: float) -> bool:
    """Whether the objective makes the variable's only row hold as an equality."""
    is_pushed = weight * statement.objective.linear.get(slot, 0.0) < 0
    return is_pushed and not _limits(statement, slot)


def _limits(statement: Statement, slot: int) -> int:
    variable = statement.variables[slot]
    return math.isfinite(variable.lower) + math.isfinite(variable.upper)


def _ancestors(builder: Nodes, slots: list[int]) -> set[int]:
    """These slots, and all that they read."""
    found = set(slots)
    pending = list(slots)
    while pending:
        fresh = set(builder.nodes[pending.pop()].inputs) - found
        found |= fresh
        pending += fresh
    return found
