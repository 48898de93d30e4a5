"""Substituting a variable that an equality defines: `a q + f(x) == 0` gives `q = -f(x) / a`.

The two halves of an equality hide whether `q` is pushed up or down, and at a kink of `f` they
leave no room to move. The variable's slot becomes a node, and its bounds become rows.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import ALWAYS_TRUE, Row, Statement
from pyomo_adc.reformulate.reformulation import Prices, Reformulation


class Definition(NamedTuple):
    """A variable that was substituted, with the row that defined it."""

    slot: int
    row: int
    weight: float  # of the variable in the row
    bounds: list[tuple[int, float]]  # their new rows, and the variable's sign in each


def _defining(statement: Statement) -> Iterator[tuple[int, Row]]:
    """The nonlinear equalities and, beside integers, inequalities, each with its number."""
    variables = statement.variables
    has_integers = any(variable.integer for variable in variables.values())
    roles = (Role.EQUALITY, Role.INEQUALITY) if has_integers else (Role.EQUALITY,)
    for at, row in enumerate(statement.rows):
        if row.role in roles and not row.body.linear.keys() <= variables.keys():
            yield at, row


class DefinedVariables(Reformulation):
    """`a q + f(x) == 0` gives `q = -f(x) / a`, if `f` has kinks or `q` only names the objective.

    With any other smooth `f`, Newton's steps do better with the equality, and with the start that
    the user gave `q`. In a model with integers an inequality may name the objective too, so that
    moves of the integers show their gain.
    """

    def __init__(self) -> None:
        self._done: list[Definition] = []

    def accepts(self, statement: Statement) -> bool:
        return any(True for _ in _defining(statement))

    def apply(self, statement: Statement) -> None:
        nodes = statement.builder.nodes
        readers = [node for node in nodes if node.family is not None]
        # Exclusions, and terms that cannot nest, need their inputs to stay variables.
        pinned = {s for node in nodes if node.family and not node.family.nests for s in node.inputs}
        pinned |= {slot for slot, _ in statement.exclusions}
        uses = Counter(slot for row in statement.rows for slot in row.body.linear)
        uses.update(slot for node in readers for slot in set(node.inputs))
        for at, row in _defining(statement):
            nonlinear = [slot for slot in row.body.linear if slot not in statement.variables]
            read = statement.builder.ancestors(nonlinear)
            is_equality = row.role is Role.EQUALITY
            families = (nodes[slot].family for slot in read)
            kinked = is_equality and any(family and not family.smooth for family in families)
            candidates = [
                slot
                for slot, weight in row.body.linear.items()
                if weight and slot in statement.variables and slot not in read
                if slot not in pinned and not statement.variables[slot].integer
                if kinked or (uses[slot] == 1 and slot in statement.objective.linear)
                if is_equality or _binds(statement, slot, weight)
            ]
            if len(candidates) == 1 or (candidates and kinked):
                least_bounded = min(candidates, key=lambda slot: _bound_count(statement, slot))
                self._define(statement, at, least_bounded)
        if self._done:
            statement.builder.recompose()

    def invert(self, prices: Prices, values: Vector) -> None:
        """A definition's multiplier is `-(dL/dq) / a`, which makes the Lagrangian stationary in
        `q`. The reduced cost of `q` comes from the multipliers of the rows that stood for its
        bounds."""
        for slot, row, weight, bounds in self._done:
            prices.rows[row] = -prices.slots[slot] / weight
            prices.slots[slot] = -sum(sign * prices.rows[at] for at, sign in bounds)

    def _define(self, statement: Statement, at: int, slot: int) -> None:
        """Replace the variable in `slot` by its value from the row `at`. Each of its bounds that
        the value's interval does not imply becomes a row."""
        row = statement.rows[at]
        variable = statement.variables.pop(slot)
        weight = row.body.linear[slot]
        rest = Form(row.body.constant, {s: w for s, w in row.body.linear.items() if s != slot})
        value = rest.scaled(-1 / weight)
        builder = statement.builder
        low, high = builder.interval(value)
        builder.redefine(slot, value, name=row.name)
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


def _binds(statement: Statement, slot: int, weight: float) -> bool:
    """Whether the objective makes the variable's only row hold as an equality."""
    is_pushed = weight * statement.objective.linear.get(slot, 0.0) < 0
    return is_pushed and not _bound_count(statement, slot)


def _bound_count(statement: Statement, slot: int) -> int:
    """How many finite bounds the variable has."""
    variable = statement.variables[slot]
    return math.isfinite(variable.lower) + math.isfinite(variable.upper)
