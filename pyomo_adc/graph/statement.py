"""A problem while it can still be rewritten: forms of a builder's slots."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Mask
from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.graph.intervals import Interval
from pyomo_adc.graph.problem import Problem, Role
from pyomo_adc.graph.response import Response
from pyomo_adc.naming import Name, Names


class Row(NamedTuple):
    """`body <= 0`, or `== 0`. The body has no products."""

    body: Form
    role: Role
    name: object
    leeway: float = 0.0  # as in `Problem`

    def with_leeway(self, leeway: float) -> Row:
        """The row with this leeway. A constant that misses by no more becomes zero."""
        if not self.body.linear and abs(self.body.constant) <= leeway:
            return self._replace(body=Form())
        return self._replace(leeway=leeway)


class Variable(NamedTuple):
    """A variable's bounds and its start, which is NaN if the model gives none."""

    lower: float
    upper: float
    start: float
    name: object
    integer: bool = False
    is_hidden: bool = False  # whether a reformulation added it


class SpecialSet(NamedTuple):
    """At most `level` members are nonzero, and those are neighbours."""

    members: list[int | float]  # in their order: a slot, or the value of a fixed variable
    level: int
    name: object


#: It takes the place of a row that is no longer needed, so that the others keep their numbers.
ALWAYS_TRUE = Row(Form(-1.0), Role.INEQUALITY, "")


@dataclass
class Statement:
    """Minimise `objective` subject to `rows` and the variables' bounds.

    Rewriting only appends slots and rows, so their numbers keep their meaning.
    """

    builder: Builder
    variables: dict[int, Variable]  # by slot, ascending
    objective: Form
    sense: float
    rows: list[Row]
    #: By the row that is reserved for a follower's optimality, and blank until a chain writes it:
    #: that follower's data.
    followers: dict[int, Any] = field(default_factory=dict)
    #: By the reader's key: each inner problem that has no dual, and whose value is a variable here.
    levels: dict[int, Any] = field(default_factory=dict)
    definitions: dict[int, object] = field(default_factory=dict)  # as in `Problem`
    responses: list[Response] = field(default_factory=list)
    inner_rows: list[int] = field(default_factory=list)  # they hold at any inner problem's optimum
    #: The reformulations that its terms cannot do without.
    required: list[Any] = field(default_factory=list)
    special_sets: list[SpecialSet] = field(default_factory=list)
    exclusions: list[tuple[int, int]] = field(default_factory=list)  # as in `Problem`, by slot
    guards: list[Row] = field(default_factory=list)  # as in `Problem`
    inexact_unit: float = 0.0  # as in `Problem`
    method: str = "accelerated"  # the method that will solve it
    is_exact: bool = True  # false once the method "guess" has rewritten it into a near relative
    has_terms: bool = False  # whether the user's model holds one of this package's terms
    _domains = 0  # how many of the builder's domains have become rows

    def copy(self) -> Statement:
        """A statement that can be rewritten while this one stays as it is."""
        other = copy.copy(self)
        vars(other).update({name: copy.copy(value) for name, value in vars(self).items()})
        other.builder = self.builder.copy()
        other.followers = {row: copy.copy(each) for row, each in self.followers.items()}
        return other

    def add_variables(self, ends: Sequence[Interval], name: object, integer: bool = False) -> range:
        """Add variables with these bounds that the user does not see, and return their slots."""
        slots = self.builder.variables(ends)
        alike = {pair: Variable(*pair, 0.0, name, integer, True) for pair in set(ends)}
        self.variables.update(zip(slots, map(alike.__getitem__, ends), strict=True))
        return slots

    def add_domains(self) -> None:
        """Add rows for the domains of the nodes that were built since the last call."""
        for form, what, component in list(self.builder.domains.values())[self._domains :]:
            name = f"the domain of {what} in {component}"
            self.rows.append(Row(form.scaled(-1.0), Role.DOMAIN, name))
        self._domains = len(self.builder.domains)

    def used_slots(self) -> Mask:
        """Which slots the objective, a row or a node reads."""
        used = np.zeros(len(self.builder.nodes), dtype=bool)
        forms = (self.objective, *(row.body for row in self.rows))
        used[[slot for form in forms for slot in form.linear]] = True
        used[[slot for node in self.builder.nodes for slot in node.inputs]] = True
        return used

    def problem(self) -> Problem:
        """The same problem as arrays, without the nodes that nothing needs."""
        objective = stack([self.objective])
        rows = stack([row.body for row in self.rows])
        guards = stack([row.body for row in self.guards])
        defined = np.array(list(self.definitions), dtype=np.intp)
        roots = np.concatenate([objective.columns, rows.columns, guards.columns, defined])
        variables = list(self.variables.values())
        return Problem(
            graph=self.builder.graph(roots),
            lower=np.array([variable.lower for variable in variables], dtype=float),
            upper=np.array([variable.upper for variable in variables], dtype=float),
            integer=np.array([variable.integer for variable in variables], dtype=bool),
            hidden=np.array([variable.is_hidden for variable in variables], dtype=bool),
            start=np.array([variable.start for variable in variables], dtype=float),
            variable_names=Names([variable.name for variable in variables]),
            objective=objective,
            sense=self.sense,
            rows=rows,
            roles=np.fromiter([row.role for row in self.rows], np.intp),
            names=Names([row.name for row in self.rows]),
            leeway=np.array([row.leeway for row in self.rows], dtype=float),
            inexact_unit=self.inexact_unit,
            guards=guards,
            guard_names=Names([row.name for row in self.guards]),
            definitions={slot: Name(name) for slot, name in self.definitions.items()},
            responses=self.responses,
            outer_rows=np.setdiff1d(np.arange(len(self.rows)), self.inner_rows),
            exclusions=np.searchsorted(list(self.variables), self.exclusions).reshape(-1, 2),
        )
