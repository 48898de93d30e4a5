"""The convex program: a container that every majorizer writes into and every back end reads.

    minimise    cost(z) + |squares(z)|^2
    subject to  lower <= z <= upper,  and blocks of rows  body(z) <= 0  or  == 0

It is built anew for each step. Each column and row has a label, made from a key and an id, that
stays the same from step to step. Back ends match labels to keep hot starts and Pyomo components.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyomo_adc.convex.affine import (
    NO_INDICES,
    NO_PAIRS,
    NO_VALUES,
    Affine,
    Indices,
    Mask,
    Vector,
    group_sum,
)
from pyomo_adc.convex.affine import spread_to as spread


class Kind(Enum):
    """Row `i` of a block reads `shape(arguments of row i) + linear[i] <= 0`, or `== 0`."""

    EQUAL = "equality"  # no shape
    LINEAR = "linear"  # no shape
    SQUARES = "quadratic"  # the sum of the squared arguments
    NORM = "second-order cone"  # their Euclidean norm
    EXP = "exponential cone"  # exp of the one argument
    POWER = "power cone"  # a**p for p > 1 or p < 0, and -a**p for 0 < p < 1; implies a >= 0
    ENTROPY = "relative entropy"  # a log(a / b) of the two arguments; implies a, b >= 0
    MEAN = "geometric mean"  # -a**p b**(1 - p); implies a, b >= 0
    SMOOTH = "smooth nonlinear"  # a convex function that the user vouched for


LINEAR_KINDS = frozenset({Kind.EQUAL, Kind.LINEAR})
PAIRED_KINDS = frozenset({Kind.ENTROPY, Kind.MEAN})


class SmoothFunction(Protocol):
    """A twice differentiable function of a few arguments."""

    def value(self, arguments: Vector) -> float: ...

    def derivatives(self, arguments: Vector) -> tuple[float, Vector, Any]:
        """The value, the gradient and the Hessian."""

    def replay(self, algebra: Any, arguments: list[Any]) -> Any:
        """The function written in another algebra, such as Pyomo's."""


@dataclass(slots=True, eq=False)
class Rows:
    """A block of rows. It is also the handle by which a `Solution` gives their multipliers."""

    key: str
    kind: Kind
    ids: Indices
    linear: Affine
    arguments: Affine = field(default_factory=lambda: Affine.constants(NO_VALUES))
    owners: Indices = field(default_factory=lambda: NO_INDICES)  # each argument's row, ascending
    exponents: Vector = field(default_factory=lambda: NO_VALUES)  # POWER, MEAN: one per row
    functions: tuple[SmoothFunction, ...] = ()  # SMOOTH: one per row

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def labels(self) -> Indices:
        return labels(self.key, self.ids)

    def shape(self, point: Vector) -> Vector:
        """The nonlinear part of each row."""
        if self.kind in LINEAR_KINDS:
            return np.zeros(len(self))
        inside = self.arguments(point)
        if self.kind is Kind.EXP:
            return np.exp(inside)
        if self.kind is Kind.POWER:
            sign = np.where((self.exponents > 0) & (self.exponents < 1), -1.0, 1.0)
            return sign * np.maximum(inside, 0.0) ** self.exponents
        if self.kind in PAIRED_KINDS:
            a, b = np.maximum(inside, np.finfo(float).tiny).reshape(-1, 2).T
            if self.kind is Kind.ENTROPY:
                return a * (np.log(a) - np.log(b))
            return -(a**self.exponents) * b ** (1 - self.exponents)
        if self.kind is Kind.SMOOTH:
            pairs = zip(self.functions, self.split(inside), strict=True)
            return np.array([function.value(arguments) for function, arguments in pairs])
        squares = group_sum(self.owners, inside**2, len(self))
        return squares if self.kind is Kind.SQUARES else np.sqrt(squares)

    def split(self, inside: Any) -> list[Any]:
        """One entry per argument, cut into one array per row."""
        return np.split(inside, np.searchsorted(self.owners, np.arange(1, len(self))))

    def body(self, point: Vector) -> Vector:
        return self.shape(point) + self.linear(point)


@dataclass(slots=True)
class Columns:
    """`centre` is where a column stands at the step's centre. `scale` is how far it moves when
    the variables move by the step's expected length. Good values of both buy accuracy."""

    labels: Indices
    lower: Vector
    upper: Vector
    centre: Vector
    scale: Vector
    integer: Mask


NO_COLUMNS = Columns(NO_INDICES, NO_VALUES, NO_VALUES, NO_VALUES, NO_VALUES, NO_VALUES > 0)


@lru_cache(maxsize=4096)
def _prefix(key: str) -> int:
    return zlib.crc32(key.encode()) << 31


def labels(key: str, ids: Indices) -> Indices:
    """Ids are below 2**31, and distinct within a key."""
    return ids.astype(np.int64, copy=False) + _prefix(key)


class Program:
    def __init__(self) -> None:
        self.width = 0
        self.blocks: list[Rows] = []
        #: Pairs of a column and a binary one, of which at most one is nonzero.
        self.exclusions: Indices = NO_PAIRS
        self._columns: list[Columns] = []
        self._costs: list[Affine] = []
        self._squares: list[Affine] = []

    def add_columns(
        self,
        key: str,
        ids: Indices | int,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        centre: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        integer: ArrayLike = False,
    ) -> Indices:
        """Add one column per id (or a count of them), and return their positions."""
        ids = np.arange(ids) if isinstance(ids, int | np.integer) else ids
        count = len(ids)
        ends = spread(lower, count), spread(upper, count)
        whole = np.full(count, integer, dtype=bool)
        return self.extend(
            Columns(labels(key, ids), *ends, spread(centre, count), spread(scale, count), whole)
        )

    def extend(self, columns: Columns) -> Indices:
        self._columns.append(columns)
        first = self.width
        self.width = self.width + len(columns.labels)
        return np.arange(first, self.width)

    def with_columns(self, columns: Columns) -> Program:
        """A copy with other bounds or kinds of its columns."""
        other = Program()
        other.extend(columns)
        other.blocks = list(self.blocks)
        other.exclusions = self.exclusions
        other.add_cost(self.cost)
        other.add_squared_cost(self.squares)
        return other

    def fix(self, which: Indices) -> None:
        """Hold some columns at their centres."""
        columns = replace(self.columns)
        columns.lower, columns.upper = columns.lower.copy(), columns.upper.copy()
        columns.lower[which] = columns.upper[which] = np.nan_to_num(
            columns.centre[which], posinf=0, neginf=0
        )
        self._columns = [columns]

    def add_cost(self, cost: Affine) -> None:
        """Add the sum of these functions to the objective."""
        self._costs.append(cost)

    def add_squared_cost(self, inside: Affine) -> None:
        """Add the sum of their squares to the objective."""
        self._squares.append(inside)

    def nonpositive(self, key: str, body: Affine, ids: Indices | None = None) -> Rows:
        return self._add(key, Kind.LINEAR, ids, body)

    def zero(self, key: str, body: Affine, ids: Indices | None = None) -> Rows:
        return self._add(key, Kind.EQUAL, ids, body)

    def convex(
        self,
        key: str,
        kind: Kind,
        arguments: Affine,
        bound: Affine,
        owners: Indices | None = None,
        ids: Indices | None = None,
        **details: Any,
    ) -> Rows:
        """`shape(arguments) <= bound`. Without `owners`, each row has one argument."""
        owners = np.arange(len(bound)) if owners is None else owners
        return self._add(key, kind, ids, -bound, arguments=arguments, owners=owners, **details)

    def _add(self, key: str, kind: Kind, ids: Indices | None, linear: Affine, **rest: Any) -> Rows:
        block = Rows(key, kind, np.arange(len(linear)) if ids is None else ids, linear, **rest)
        if len(block):
            self.blocks.append(block)
        return block

    @property
    def columns(self) -> Columns:
        if len(self._columns) != 1:
            parts = self._columns or [NO_COLUMNS]
            joined = (np.concatenate([getattr(p, n) for p in parts]) for n in Columns.__slots__)
            self._columns = [Columns(*joined)]
        return self._columns[0]

    @property
    def cost(self) -> Affine:
        """The objective's linear part, as one function."""
        if len(self._costs) != 1 or len(self._costs[0]) != 1:
            self._costs = [Affine.stack(self._costs).total()]
        return self._costs[0]

    @property
    def squares(self) -> Affine:
        self._squares = [Affine.stack([part for part in self._squares if len(part)])]
        return self._squares[0]

    @property
    def entries(self) -> int:
        return sum(len(block.linear.values) + len(block.arguments.values) for block in self.blocks)

    @property
    def kinds(self) -> set[Kind]:
        return {block.kind for block in self.blocks}

    @property
    def is_linear(self) -> bool:
        return self.kinds <= LINEAR_KINDS and not len(self.squares)

    def quadratic_cost(self) -> tuple[Vector, Affine]:
        """`q` and the upper triangle of `P` in `q'z + z'Pz / 2`."""
        squares = self.squares
        width = self.width
        linear = self.cost.transposed(np.ones(1), width)
        linear += squares.transposed(2 * squares.constant, width)
        if np.bincount(squares.rows).max(initial=0) <= 1:
            entries = squares.columns, squares.columns, 2 * squares.values**2
            return linear, Affine(*entries, np.zeros(width))
        used, places = np.unique(squares.columns, return_inverse=True)
        if len(squares.values) > 0.1 * len(squares) * len(used) or len(squares) * len(used) < 1e4:
            size = len(squares) * len(used)
            cells = squares.rows.astype(np.int64, copy=False) * len(used) + places
            dense = group_sum(cells, squares.values, size).reshape(-1, len(used))
            upper = Affine.matrix(np.triu(2 * dense.T @ dense), used)
            return linear, Affine(used[upper.rows], upper.columns, upper.values, np.zeros(width))
        matrix = squares.to_sparse(width)
        return linear, Affine.matrix(sparse.triu(2 * (matrix.T @ matrix)), np.arange(width))

    def objective(self, point: Vector) -> float:
        inside = self.squares(point)
        return float(self.cost(point)[0] + inside @ inside)
