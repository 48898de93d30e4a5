"""A problem while it can still be rewritten: forms of a builder's slots."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.graph.problem import Problem, Role
from pyomo_adc.naming import Name


class Row(NamedTuple):
    """`body <= 0`, or `== 0`. The body has no products."""

    body: Form
    role: Role
    name: Any


class Variable(NamedTuple):
    lower: float
    upper: float
    start: float = np.nan
    name: Any = "a multiplier"
    integer: bool = False


#: It takes the place of a row that is no longer needed, so that the others keep their numbers.
ALWAYS_TRUE = Row(Form(-1.0), Role.INEQUALITY, "")


@dataclass
class Statement:
    """Rewriting only appends slots and rows, so their numbers keep their meaning."""

    builder: Builder
    variables: dict[int, Variable]  # by slot, ascending
    objective: Form
    sense: float
    rows: list[Row]
    #: By the row that holds a follower's cost to its optimal value: that follower's data.
    followers: dict[int, Any] = field(default_factory=dict)
    definitions: dict[int, Any] = field(default_factory=dict)  # as in `Problem`

    def problem(self) -> Problem:
        """The same as arrays."""
        objective = stack([self.objective])
        rows = stack([row.body for row in self.rows])
        roots = [*objective.columns.tolist(), *rows.columns.tolist(), *self.definitions]
        variables = list(self.variables.values())
        return Problem(
            graph=self.builder.graph(roots),
            lower=np.array([variable.lower for variable in variables], dtype=float),
            upper=np.array([variable.upper for variable in variables], dtype=float),
            integer=np.array([variable.integer for variable in variables], dtype=bool),
            start=np.array([variable.start for variable in variables], dtype=float),
            variable_names=[Name(variable.name) for variable in variables],
            objective=objective,
            sense=self.sense,
            rows=rows,
            roles=np.array([row.role for row in self.rows], dtype=np.intp),
            names=[Name(row.name) for row in self.rows],
            definitions={slot: Name(name) for slot, name in self.definitions.items()},
        )
