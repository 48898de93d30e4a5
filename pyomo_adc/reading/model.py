"""A Pyomo model as a `Statement`, and the way back from a solution."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData

from pyomo_adc.convex.affine import Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.response import Obstacle
from pyomo_adc.graph.statement import Row, SpecialSet, Statement, Variable
from pyomo_adc.reading.components import Contents, dual_sign, sides, summed
from pyomo_adc.reading.ownership import root_of
from pyomo_adc.reading.reader import Reader, StandIn, naming
from pyomo_adc.reading.substitution import Expr

#: For each row of a user's constraint: the constraint, and the right side of its relation.
Sources = dict[int, tuple[ConstraintData, Expr]]


@dataclass
class Reading:
    """A model as it was read: its `Statement`, and the Pyomo components behind that."""

    statement: Statement
    reader: Reader
    contents: Contents
    sources: Sources

    @property
    def variables(self) -> list[VarData | None]:
        """The variables in the order in which they were read, with None for each `StandIn`."""
        return [None if isinstance(v, StandIn) else v for v in self.reader.variables.values()]

    @property
    def user_variables(self) -> dict[int, VarData]:
        """The variables that are no `StandIn`, by their position in `variables`."""
        return {at: variable for at, variable in enumerate(self.variables) if variable is not None}

    def duals(self, multipliers: Vector) -> list[tuple[ConstraintData, float]]:
        """Turn multipliers by row into Pyomo's duals: the change of the objective per unit of each
        constraint's bound."""
        sense = self.statement.sense
        return summed(
            (constraint, float(-sense * multipliers[row] * dual_sign(constraint, right)))
            for row, (constraint, right) in self.sources.items()
        )

    def notes(self, obstacles: Sequence[Obstacle]) -> list[str]:
        """Return the notes on poles within the bounds, and on inner problems that stopped the
        objective."""
        return self._pole_notes() + ([self._edge_note(obstacles)] if obstacles else [])

    def _edge_note(self, obstacles: Sequence[Obstacle]) -> str:
        """Say which inner problem has no optimum just beyond the solution, and why."""
        name, fault, rows, detail = obstacles[0]
        named = [f"its constraint number {row}" for row in rows]
        for term, reading in self.reader.readings:
            if str(term) == name:
                named = [f"'{constraint}'" for constraint in term._constraints_at(reading, rows)]
        cause = f": {detail}" if detail else ""
        if named:
            cause = f", because of {', '.join(named)}"
        count = len({obstacle.name for obstacle in obstacles})
        others = f" The same holds for {count - 1:,} or more others." if count > 1 else ""
        return (
            f"Just beyond this point the inner problem '{name}' is {fault}{cause}.{others} The "
            "objective leaves out all outer values at which an inner problem has no optimum."
        )

    def _pole_notes(self) -> list[str]:
        """Say where the bounds let a denominator vanish or a tangent reach a pole, if anywhere."""
        names = [f"'{name}'" for name in self.statement.builder.poles.values()]
        if not names:
            return []
        others = f" and {len(names) - 1:,} more" if len(names) > 1 else ""
        return [
            f"The bounds do not keep a denominator or a tan in {names[0]}{others} off its poles. "
            "A descent keeps the sign or the branch that it starts with; another may be better."
        ]

    def census(self) -> Counter[str]:
        """Count the terms that were read, by kind."""
        return Counter(term.ctype.__name__ for term, _ in self.reader.terms.values())


def read_model(model: BlockData, reader: Reader) -> Reading:
    """Read the active objective, constraints, terms and SOS sets of a concrete model or block.

    The statement always minimises, so a maximised objective is negated.
    """
    if not isinstance(model, BlockData):
        raise ModelError(f"The model has type {type(model).__name__}. Give a Pyomo model or block.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"'{model.name}' is abstract. Give the result of create_instance().")
    reader.model = root_of(model)
    reader.share_long_sums()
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
    sources: Sources = {}
    for done, constraint in enumerate(contents.constraints):
        watch.check("reading the model, constraints", done, len(contents.constraints))
        sources |= read_constraint(reader, constraint)
    for term in contents.terms:
        term._constrain(reader)
    sets = [_special_set(reader, each) for each in contents.special_sets]
    statement = _statement(reader, cost, sense)
    statement.special_sets = sets
    return Reading(statement, reader, contents, sources)


def _special_set(reader: Reader, constraint: SOSConstraintData) -> SpecialSet:
    """Read an SOS constraint, with its members in the order of their weights."""
    members = sorted(constraint.get_items(), key=lambda pair: pair[1])
    return SpecialSet([reader.slot(v) for v, _ in members], constraint.level, constraint)


def read_constraint(reader: Reader, constraint: ConstraintData) -> Sources:
    """Add the row `left - right <= 0`, or `== 0`, for each relation in a constraint, and return
    their sources."""
    sources: Sources = {}
    with naming(constraint):
        for left, right, equal in sides(constraint):
            smaller = reader.polynomial(left, constraint)
            larger = reader.polynomial(right, constraint)
            body = add([smaller, larger.scaled(-1.0)])
            row = reader.constrain(body, constraint, Role.EQUALITY if equal else Role.INEQUALITY)
            reader.rows[row] = _with_leeway(reader, reader.rows[row], left, right)
            sources[row] = constraint, right
    return sources


def _with_leeway(reader: Reader, row: Row, left: Expr, right: Expr) -> Row:
    """The row with the leeway of its fixed variables."""
    nodes = reader.builder.nodes
    is_constant = all(nodes[slot].family and not nodes[slot].inputs for slot in row.body.linear)
    return row.with_leeway(reader.leeway(left, right, is_constant=is_constant))


def _statement(reader: Reader, cost: Form, sense: float) -> Statement:
    """Gather the variables and rows that `reader` has met, and add rows for the functions'
    domains."""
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
    statement.levels = reader.levels
    statement.inexact_unit = reader.inexact_unit
    statement.required += reader.required.values()
    statement.has_terms = bool(reader.terms)
    statement.add_domains()
    return statement
