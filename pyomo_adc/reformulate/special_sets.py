"""Special ordered sets, by binaries that choose which members may be nonzero.

A member with finite bounds gets big-M rows from them. Any other is paired with its switch in an
exclusion, which only some subsolvers can take.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import Row, Statement
from pyomo_adc.reformulate.implied import implied_bounds
from pyomo_adc.reformulate.reformulation import Reformulation


class SpecialSets(Reformulation):
    """An SOS set of level `k` gets a binary for each run of `k` neighbours, and these sum to 1. A
    member may be nonzero only if the chosen run contains it."""

    def accepts(self, statement: Statement) -> bool:
        return bool(statement.special_sets)

    def apply(self, statement: Statement) -> None:
        ends = implied_bounds(statement)
        for members, level, name in statement.special_sets:
            if len(members) <= level:
                continue
            runs = [_binary(statement, name) for _ in range(len(members) - level + 1)]
            statement.rows.append(Row(add([*runs, Form(-1.0)]), Role.EQUALITY, name))
            for at, member in enumerate(members):
                is_on = add(runs[max(at - level + 1, 0) : at + 1])
                if isinstance(member, int):
                    _switch(statement, member, is_on, ends[member], name)
                elif member:
                    statement.rows.append(Row(add([is_on, Form(-1.0)]), Role.EQUALITY, name))


def _binary(statement: Statement, name: object) -> Form:
    """A new binary variable for the set `name`."""
    (slot,) = statement.add_variables([(0.0, 1.0)], f"a switch of {name}", integer=True)
    return Form(0.0, {slot: 1.0})


def _switch(statement: Statement, slot: int, is_on: Form, ends: Vector, name: object) -> None:
    """Make the variable zero unless `is_on` is 1: by `lower * is_on <= x <= upper * is_on` if its
    `ends` are finite, and otherwise by an exclusion with `1 - is_on`."""
    if np.isfinite(ends).all():
        for sign, end in zip((-1.0, 1.0), ends.tolist(), strict=True):
            if end:
                body = add([Form(0.0, {slot: sign}), is_on.scaled(-sign * end)])
                statement.rows.append(Row(body, Role.INEQUALITY, name))
                continue
            variable = statement.variables[slot]
            if (variable.upper if sign > 0 else variable.lower) != 0:  # the zero was only implied
                statement.rows.append(Row(Form(0.0, {slot: sign}), Role.INEQUALITY, name))
        return
    is_off = _binary(statement, name)
    statement.rows.append(Row(add([is_on, is_off, Form(-1.0)]), Role.EQUALITY, name))
    statement.exclusions.append((slot, next(iter(is_off.linear))))
