"""A Pyomo model as a `Statement`, and the way back from a solution."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_adc.convex.affine import Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.response import Obstacle
from pyomo_adc.graph.statement import Row, SpecialSet, Statement, Variable
from pyomo_adc.reading.components import Contents, dual_sign, sides
from pyomo_adc.reading.ownership import root_of
from pyomo_adc.reading.reader import Reader, StandIn, naming


@dataclass
class Reading:
    statement: Statement
    reader: Reader
    contents: Contents
    #: For each row of a user's constraint: the constraint, and the right side of its relation.
    sources: dict[int, tuple[Any, Any]]

    @property
    def variables(self) -> list[Any]:
        """In the order in which they were read, with None for each that only stands in."""
        return [None if isinstance(v, StandIn) else v for v in self.reader.variables.values()]

    def duals(self, multipliers: Vector) -> list[tuple[Any, float]]:
        """With Pyomo's sign: the change of the objective per unit of the constraint's bound."""
        found: dict[int, tuple[Any, float]] = {}
        for row, (constraint, right) in self.sources.items():
            dual = -self.statement.sense * multipliers[row] * dual_sign(constraint, right)
            found[id(constraint)] = constraint, found.get(id(constraint), (0, 0.0))[1] + float(dual)
        return list(found.values())

    def notes(self, obstacles: Sequence[Obstacle]) -> list[str]:
        """What the user must know of how the model was read, and of what stopped the objective."""
        return self._pole_notes() + ([self._edge_note(obstacles)] if obstacles else [])

    def _edge_note(self, obstacles: Sequence[Obstacle]) -> str:
        name, fault, rows, detail = obstacles[0]
        named = [f"its row {row}" for row in rows]
        for term, reading in self.reader.readings:
            if str(term) == name:
                named = [f"'{constraint}'" for constraint in term._constraints_at(reading, rows)]
        cause = f", because of {', '.join(named)}" if named else f": {detail}" * bool(detail)
        count = len({obstacle.name for obstacle in obstacles})
        others = f" The same holds for {count - 1:,} or more others." * (count > 1)
        return (
            f"Just beyond this point the inner problem '{name}' is {fault}{cause}.{others} The "
            "objective leaves out all outer values at which an inner problem has no optimum."
        )

    def _pole_notes(self) -> list[str]:
        names = [f"'{name}'" for name in self.statement.builder.poles.values()]
        if not names:
            return []
        others = f" and {len(names) - 1:,} more" * (len(names) > 1)
        return [
            f"The bounds do not keep a denominator or a tan in {names[0]}{others} off its poles. "
            "A descent keeps the sign or the branch that it starts with; another may be better."
        ]

    def census(self) -> Counter[str]:
        """How many terms of each kind were read."""
        return Counter(term.ctype.__name__ for term, _ in self.reader.terms.values())


def read_model(model: Any, reader: Reader) -> Reading:
    if not isinstance(model, BlockData):
        raise ModelError(f"Give a Pyomo model or block, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"'{model.name}' is abstract. Give the result of create_instance().")
    reader.model = root_of(model)
    contents = Contents(model)
    watch = reader.watch
    if len(contents.objectives) > 1:
        names = " and ".join(f"'{objective.name}'" for objective in contents.objectives[:2])
        raise ModelError(f"The objectives {names} are both active. Deactivate all but one.")
    cost = Form()
    sense = 1.0
    for objective in contents.objectives:
        sense = float(int(objective.sense))
        cost = reader.form(objective, objective).scaled(sense)
    sources: dict[int, tuple[Any, Any]] = {}
    for done, constraint in enumerate(contents.constraints):
        watch.check("reading the model, constraints", done, len(contents.constraints))
        sources |= read_constraint(reader, constraint)
    for term in contents.terms:
        term._constrain(reader)
    sets = [_special_set(reader, each) for each in contents.special_sets]
    statement = _statement(reader, cost, sense)
    statement.special_sets = sets
    return Reading(statement, reader, contents, sources)


def _special_set(reader: Reader, constraint: Any) -> SpecialSet:
    members = sorted(constraint.get_items(), key=lambda pair: pair[1])
    return SpecialSet([reader.slot(v) for v, _ in members], constraint.level, constraint)


def read_constraint(reader: Reader, constraint: Any) -> dict[int, tuple[Any, Any]]:
    sources: dict[int, tuple[Any, Any]] = {}
    with naming(constraint):
        for left, right, equal in sides(constraint):
            parts = [reader.polynomial(side, constraint) for side in (left, right)]
            body = add([parts[0], parts[1].scaled(-1.0)])
            row = reader.constrain(body, constraint, Role.EQUALITY if equal else Role.INEQUALITY)
            sources[row] = constraint, right
    return sources


def _statement(reader: Reader, cost: Form, sense: float) -> Statement:
    builder = reader.builder
    rows = reader.rows
    variables = {}
    for slot, variable in reader.variables.items():
        low, high = builder.nodes[slot].interval
        if low > high:  # as a row, it is found infeasible like any other
            name = f"the upper bound of '{variable}'"
            rows.append(Row(Form(-high, {slot: 1.0}), Role.INEQUALITY, name))
        start = variable.value if variable.value is not None else np.nan
        is_whole = not isinstance(variable, StandIn) and variable.is_integer()
        variables[slot] = Variable(low, max(low, high), start, variable, is_whole)
    statement = Statement(builder, variables, cost, sense, rows, reader.followers)
    statement.required += reader.required.values()
    statement.add_domains()
    return statement
