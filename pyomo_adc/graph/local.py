"""The local model: the graph to second order at one point, with its kinks kept exact.

Its columns are the changes of the variables, then of the nodes that sit at kinks, and any
auxiliary ones. Its rows are `body <= 0` or `== 0`, and their constants are the present residuals.

A convex kink `z = max_i a_i` is the rows `a_i <= z`, which always hold, and a `Choice`: one of them
is tight. Each way to make all choices is one of the smooth pieces that meet at the point.

A node with second derivatives also gets a *probe*: a column that stands for a perturbation of its
value. The Lagrangian's derivative by the probe is the weight of that node's Hessian.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, broadcast
from pyomo_adc.convex.program import Program
from pyomo_adc.watch import Watch


class Bends(NamedTuple):
    """Second derivatives: entry `i` adds `weights[i] * left_i(d) * right_i(d) / 2` to a term.

    That holds while `left_i(d)` is small beside `validity[i]`.
    """

    owners: Indices  # each entry's term; or, in a local model, its probe
    left: Affine
    right: Affine
    weights: Vector
    validity: Vector

    def take(self, which: Indices) -> Bends:
        left, right = self.left.take(which), self.right.take(which)
        return Bends(self.owners[which], left, right, self.weights[which], self.validity[which])


class Cusps(NamedTuple):
    """Nodes at an edge of their domain where the slope is unbounded, as a root's is at zero. Their
    local model has the slope of a point nearby."""

    slots: Indices
    probes: Indices
    inward: Affine  # by node, its distance from the edge, as a function of slots
    rises: Vector  # 1 if the node rises with that distance, and -1 if it falls


@dataclass(eq=False)
class Choice(ABC):
    """Which of `rows` hold at a kink. To assume a row makes it tight, or switches it on if it
    is optional. The choice matters only where something gains by moving `column` in `direction`."""

    column: int
    direction: float
    rows: Indices

    @abstractmethod
    def select(self, forbidden: frozenset[int]) -> Indices | None:
        """The rows that one piece assumes, none of them forbidden; None if no piece avoids them."""

    @abstractmethod
    def require(self, program: Program, assumed: Indices) -> None:
        """Add rows that every piece meets. The columns `assumed` are 1 for the rows it assumes."""


class Rows(NamedTuple):
    """Rows `body <= 0`, or `== 0` where `equal`. An `optional` one holds only if a choice assumes
    it."""

    body: Affine
    equal: Mask
    optional: Mask
    owners: Indices  # the kink's column, or -1


#: Given a direction by column, it adds the rows of a round kink that the direction violates.
Separator = Callable[[Vector], bool]


class LocalModel:
    """The columns, rows, second derivatives and choices that the layers have added so far."""

    def __init__(self, variables: int, kinks: bool = True, watch: Watch | None = None) -> None:
        """Without `kinks`, every node follows the piece that it was evaluated on."""
        self.variables = self.width = variables
        self.kinks = kinks
        self.watch = watch or Watch()
        self.height = 0
        self.probes: list[Indices] = []
        self.defined: dict[int, int] = {}  # by slot, the probe of a defined variable
        #: By the row `factor - column == 0`: the column that stands for a factor of the Hessian.
        self.factors: dict[int, int] = {}
        self.bends: list[Bends] = []
        self.cusps: list[Cusps] = []
        self.choices: list[Choice] = []
        self.separators: list[Separator] = []
        self._rows: list[Rows] = []

    def add_columns(self, count: int) -> Indices:
        """Add `count` columns, and return their numbers."""
        self.width += count
        return np.arange(self.width - count, self.width)

    def add_probes(self, count: int) -> Indices:
        """Add `count` columns that are probes, and return their numbers."""
        self.probes.append(self.add_columns(count))
        return self.probes[-1]

    def add_rows(
        self,
        body: Affine,
        owners: Indices | int = -1,
        equal: Mask | bool = False,
        optional: Mask | bool = False,
    ) -> Indices:
        """Add rows `body <= 0`, and return their numbers. The other arguments are as in `Rows`."""
        count = len(body)
        equal, optional = (broadcast(flag, count) > 0 for flag in (equal, optional))
        self._rows.append(Rows(body, equal, optional, np.full(count, owners, dtype=np.intp)))
        self.height += count
        return np.arange(self.height - count, self.height)

    def replace_rows(self, body: Affine) -> None:
        """Give all rows other bodies."""
        self._rows = [self.rows._replace(body=body)]

    @property
    def rows(self) -> Rows:
        """All rows, as one block."""
        if not self._rows:
            self.add_rows(Affine.stack([]))
        if len(self._rows) > 1:
            bodies, *flags = zip(*self._rows, strict=True)
            self._rows = [Rows(Affine.stack(bodies), *map(np.concatenate, flags))]
        return self._rows[0]
