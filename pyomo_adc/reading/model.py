"""A Pyomo model as a `Problem`, and the way back from a solution."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_adc.convex.affine import Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form, add, stack
from pyomo_adc.graph.problem import Problem, Role
from pyomo_adc.naming import Name
from pyomo_adc.reading.components import Contents, dual_sign, sides
from pyomo_adc.reading.ownership import root_of
from pyomo_adc.reading.reader import Reader, naming


@dataclass
class Reading:
    problem: Problem
    reader: Reader
    contents: Contents
    #: For each row of a user's constraint: the constraint, and the right side of its relation.
    sources: dict[int, tuple[Any, Any, float]]

    @property
    def variables(self) -> list[Any]:
        """In the problem's order. None stands for one that a term added."""
        return list(self.reader.variables.values())

    def duals(self, multipliers: Vector) -> list[tuple[Any, float]]:
        """With Pyomo's sign: the change of the objective per unit of the constraint's bound."""
        found: dict[int, tuple[Any, float]] = {}
        for row, (constraint, right, half) in self.sources.items():
            dual = -self.problem.sense * multipliers[row] * half * dual_sign(constraint, right)
            found[id(constraint)] = constraint, found.get(id(constraint), (0, 0.0))[1] + float(dual)
        return list(found.values())

    def census(self) -> Counter[str]:
        """How many terms of each kind were read."""
        return Counter(term.ctype.__name__ for term, _ in self.reader.terms.values())


def read_model(model: Any, reader: Reader) -> Reading:
    if not isinstance(model, BlockData):
        raise ModelError(f"Give a Pyomo model or block, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"'{model.name}' is abstract. Give the result of create_instance().")
    reader.model = root_of(model)
    contents, watch = Contents(model), reader.watch
    if len(contents.objectives) > 1:
        names = " and ".join(f"'{objective.name}'" for objective in contents.objectives[:2])
        raise ModelError(f"The objectives {names} are both active. Deactivate all but one.")
    cost, sense = Form(), 1.0
    for objective in contents.objectives:
        sense = float(int(objective.sense))
        cost = reader.form(objective, objective).scaled(sense)
    sources: dict[int, tuple[Any, Any, float]] = {}
    for done, constraint in enumerate(contents.constraints):
        watch.check("reading the model, constraints", done, len(contents.constraints))
        sources |= read_constraint(reader, constraint)
    for term in contents.terms:
        term._constrain(reader)
    return Reading(_problem(reader, cost, sense), reader, contents, sources)


def read_constraint(reader: Reader, constraint: Any) -> dict[int, tuple[Any, Any, float]]:
    sources: dict[int, tuple[Any, Any, float]] = {}
    with naming(constraint):
        for left, right, equal in sides(constraint):
            parts = [reader.polynomial(side, constraint) for side in (left, right)]
            body = add([parts[0], parts[1].scaled(-1.0)])
            rows = reader.constrain(body, constraint, Role.EQUALITY if equal else Role.INEQUALITY)
            sources |= {
                row: (constraint, right, half) for row, half in zip(rows, (1.0, -1.0), strict=False)
            }
    return sources


def _problem(reader: Reader, cost: Form, sense: float) -> Problem:
    builder = reader.builder
    limits = {slot: list(builder.nodes[slot].interval) for slot in reader.variables}
    for form, what, component in builder.domains.values():
        (slot, weight), *others = form.linear.items()
        ends = limits.get(slot) if weight and not (others or reader.literal) else None
        edge = -form.constant / weight + 0.0 if weight else 0.0
        if ends is not None and ends[0] <= edge <= ends[1]:
            ends[weight < 0] = edge
        else:
            reader.rows.append(
                (form.scaled(-1.0), Role.DOMAIN, f"the domain of {what} in {component}")
            )
    for slot, (low, high) in limits.items():
        if low > high:  # as a row, it is found infeasible like any other
            limits[slot][1] = low
            reader.rows.append((Form(-high, {slot: 1.0}), Role.INEQUALITY, reader.variables[slot]))
    objective, rows = stack([cost]), stack([form for form, _, _ in reader.rows])
    graph = builder.graph(np.concatenate([objective.columns, rows.columns]))
    lower, upper = np.array(list(limits.values()), dtype=float).reshape(-1, 2).T
    values = [getattr(variable, "value", None) for variable in reader.variables.values()]
    start = np.array([np.nan if value is None else value for value in values], dtype=float)
    start[np.isinf(start)] = np.nan
    roles = np.array([role for _, role, _ in reader.rows], dtype=np.intp)
    names = [Name(name) for _, _, name in reader.rows]
    return Problem(graph, lower, upper, start, objective, sense, rows, roles, names)
