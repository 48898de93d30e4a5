"""Write a model that is stated in plain units through a list of disguises."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np
import pyomo.environ as pyo


@dataclass
class Column:
    """A variable in plain units. The model's own variable is `(plain + origin) / unit`."""

    position: int
    lower: float
    upper: float
    start: float | None
    may_move: bool
    unit: float = 1.0
    origin: float = 0.0
    bounds_as_rows: bool = False
    lazy_bound: float = inf
    is_whole: bool = False
    fixed: float | None = None


@dataclass(frozen=True)
class Row:
    """`lower <= body <= upper`, with all three multiplied by `factor` in the model."""

    body: Any
    lower: float = -inf
    upper: float = inf
    factor: float = 1.0


@dataclass(frozen=True)
class Charge:
    """A cost `weight * quantity`, whose quantity is within `limit` of `due` at any solution."""

    weight: float
    quantity: Any
    due: float
    limit: float


@dataclass
class Goal:
    """The objective `factor * (cost + charges + constant)`, maximised if `factor` is negative."""

    cost: Any
    charges: list[Charge] = field(default_factory=list)
    constant: float = 0.0
    factor: float = 1.0
    is_through_row: bool = False

    def due(self) -> float:
        """What the charges cost at any solution."""
        return sum(charge.weight * charge.due for charge in self.charges)


class Disguise:
    """A rewriting that keeps every local optimum. Two with a `topic` in common make no pair."""

    topics: tuple[str, ...] = ()
    needs_bounded_model = False
    #: The largest number that it adds to a variable, and the largest price that it puts on one.
    origin = 0.0
    shared_price = 0.0

    def column(self, column: Column, writer: Writer) -> None:
        """Change how one variable is written."""

    def rows(self, rows: list[Row], writer: Writer) -> list[Row]:
        """Rewrite the rows of one block."""
        return rows

    def goal(self, goal: Goal, writer: Writer) -> None:
        """Change the outer objective, or add to the outer model."""

    def order(self, count: int, writer: Writer) -> list[int] | None:
        """The order in which to write `count` things, if this disguise has one."""
        return None


class Writer:
    """Collects the variables and rows of one block, and writes the rows with its objective."""

    def __init__(self, block: Any, disguises: list[Disguise], random: np.random.Generator) -> None:
        self.block = block
        self.disguises = disguises
        self.random = random
        #: Each variable with two bounds, as a plain expression with its upper bound.
        self.boxed: list[tuple[Any, float]] = []
        self._rows: list[Row] = []
        self._groups = 0

    def inner(self, block: Any, seed: int | None = None) -> Writer:
        """A writer for an inner problem. Those with equal seeds are disguised alike."""
        random = self.random if seed is None else np.random.default_rng(seed)
        return Writer(block, self.disguises, random)

    def variables(
        self,
        count: int,
        lower: Any = -inf,
        upper: Any = inf,
        start: Any = None,
        may_move: bool = True,
        *,
        size: Any = 1.0,
        is_whole: Any = False,
        fixed: Any = None,
    ) -> list[Any]:
        """Declare variables, and return the expressions of their plain values.

        Before any disguise, a variable is `size` times its plain value.
        """
        order = self.order(count)
        declared = pyo.Var(order)
        self.block.add_component(f"v{self._groups}", declared)
        self._groups += 1
        lower, upper, start, size, is_whole, fixed = (
            np.broadcast_to(each, count).tolist()
            for each in (lower, upper, start, size, is_whole, fixed)
        )
        columns = [Column(j, lower[j], upper[j], start[j], may_move) for j in range(count)]
        for j, column in enumerate(columns):
            column.unit, column.is_whole, column.fixed = 1 / size[j], is_whole[j], fixed[j]
        return [self._declare(declared[column.position], column) for column in columns]

    def variable(self, lower=-inf, upper=inf, start=None, may_move=True) -> Any:
        return self.variables(1, lower, upper, start, may_move)[0]

    def order(self, count: int) -> list[int]:
        for disguise in self.disguises:
            order = disguise.order(count, self)
            if order is not None:
                return order
        return list(range(count))

    def dot(self, weights, expressions) -> Any:
        """A weighted sum."""
        terms = [j for j in self.order(len(expressions)) if weights[j]]
        return sum(float(weights[j]) * expressions[j] for j in terms)

    def quadratic(self, matrix, x) -> Any:
        """`x @ matrix @ x / 2` for a symmetric matrix, as a sum of products."""
        upper = np.triu(matrix) - np.diag(np.diag(matrix)) / 2
        pairs = np.argwhere(upper)
        return self.dot([upper[i, j] for i, j in pairs], [x[i] * x[j] for i, j in pairs])

    def row(self, body: Any, lower: float = -inf, upper: float = inf, size: float = 1.0) -> None:
        self._rows.append(Row(body, float(lower), float(upper), size))

    def minimize(self, cost: Any, unit: float) -> Goal:
        """Write the outer objective, as `unit` times the cost, and the rows."""
        goal = Goal(cost, factor=unit)
        for disguise in self.disguises:
            disguise.goal(goal, self)
        charges = sum(charge.weight * charge.quantity for charge in goal.charges)
        self.block.cost = pyo.Objective(
            expr=goal.factor * (goal.cost + charges + goal.constant),
            sense=pyo.minimize if goal.factor > 0 else pyo.maximize,
        )
        self._close()
        return goal

    def minimize_inner(self, cost) -> None:
        """Write an inner problem's objective and rows."""
        self.block.cost = pyo.Objective(expr=cost)
        self._close()

    def _declare(self, variable, column: Column) -> Any:
        for disguise in self.disguises:
            disguise.column(column, self)
        if column.is_whole:
            column.unit, column.origin = 1.0, 0.0  # in any others it would not be whole
            is_binary = (column.lower, column.upper) == (0, 1)
            variable.domain = pyo.Binary if is_binary else pyo.Integers
        shift = column.origin / column.unit
        plain = column.unit * (variable - shift)
        if column.lower > -inf and column.upper < inf:
            self.boxed.append((plain, column.upper))
        if column.bounds_as_rows:
            if column.lower > -inf:
                self.row(plain, lower=column.lower)
            if column.upper < inf:
                self.row(plain, upper=column.upper)
            column = replace(column, lower=-inf, upper=inf)
        ends = [max(column.lower, -column.lazy_bound), min(column.upper, column.lazy_bound)]
        variable.bounds = tuple(sorted(end / column.unit + shift for end in ends))
        if column.start is not None:
            variable.set_value(column.start / column.unit + shift, skip_validation=True)
        if column.fixed is not None:
            variable.fix(column.fixed / column.unit + shift, skip_validation=True)
        return plain

    def _close(self) -> None:
        rows = self._rows
        for disguise in self.disguises:
            self._rows = []  # a disguise that declares variables may add their bounds here
            rows = disguise.rows(rows, self) + self._rows
        self.block.rows = pyo.ConstraintList()
        for i in self.order(len(rows)):
            self.block.rows.add(_relation(rows[i]))


def _relation(row: Row) -> Any:
    body = row.factor * row.body
    if row.lower == row.upper:
        return body == row.factor * row.upper
    sides = sorted([row.factor * row.lower, row.factor * row.upper])
    lower, upper = (side if abs(side) < inf else None for side in sides)
    return (lower, body, upper)
