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
from itertools import accumulate
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pyomo_adc.convex.affine import (
    NO_INDICES,
    NO_PAIRS,
    NO_VALUES,
    Affine,
    Indices,
    Mask,
    Vector,
    broadcast,
    group_sum,
)
from pyomo_adc.watch import afford

ID_BITS = 31  # the low bits of a label; with its key's 32 above them, it fits a signed int64
CACHED_KEYS = 4096  # more than the blocks of one program, which recur at every step
#: A dense product beats a sparse one above this share of nonzeros, or below this many cells.
DENSE_SHARE = 0.1
FEW_CELLS = 1e4
#: What a multiplication costs in each kind of product, beside one in a sparse factorisation.
DENSE_PRODUCT = 0.05
SPARSE_PRODUCT = 2.0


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

    def value(self, arguments: Vector) -> float:
        """The function's value at these arguments."""

    def derivatives(self, arguments: Vector) -> tuple[float, Vector, sparse.sparray]:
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
        """Each row's label, which stays the same from step to step."""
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

    def split(self, inside: NDArray[Any]) -> list[Any]:
        """Cut an array with one entry per argument into one array per row."""
        return np.split(inside, np.searchsorted(self.owners, np.arange(1, len(self))))

    def body(self, point: Vector) -> Vector:
        """`shape + linear` for each row. A row holds where that is at most zero, or zero."""
        return self.shape(point) + self.linear(point)


@dataclass(slots=True)
class Columns:
    """The variables of a program, as one array for each property.

    `centre` is where a column stands at the step's centre. `scale` is how far it moves when the
    variables move by the step's expected length. Good values of both buy accuracy.
    """

    labels: Indices
    lower: Vector
    upper: Vector
    centre: Vector
    scale: Vector
    integer: Mask


NO_COLUMNS = Columns(NO_INDICES, NO_VALUES, NO_VALUES, NO_VALUES, NO_VALUES, NO_VALUES > 0)


@lru_cache(maxsize=CACHED_KEYS)
def _prefix(key: str) -> int:
    return zlib.crc32(key.encode()) << ID_BITS


def labels(key: str, ids: Indices) -> Indices:
    """One number for each id, which no other key shares. Ids are distinct and below 2**31."""
    return ids.astype(np.int64, copy=False) + _prefix(key)


def equality_mask(blocks: list[Rows]) -> Mask:
    """Which rows of these blocks, taken in order, are equalities."""
    is_equality = np.array([block.kind is Kind.EQUAL for block in blocks], dtype=bool)
    return is_equality.repeat([len(block) for block in blocks])


def by_block(blocks: list[Rows], values: NDArray[Any]) -> dict[Rows, NDArray[Any]]:
    """Cut values that start with one for each row into those of each block."""
    ends = accumulate(map(len, blocks))
    return {block: values[end - len(block) : end] for block, end in zip(blocks, ends, strict=True)}


def _ids(functions: Affine, given: Indices | None) -> Indices:
    return np.arange(len(functions)) if given is None else given


class Program:
    """`min cost(z) + |squares(z)|^2` over bounded columns `z` and blocks of rows."""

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
        columns = Columns(
            labels(key, ids),
            broadcast(lower, count),
            broadcast(upper, count),
            broadcast(centre, count),
            broadcast(scale, count),
            np.full(count, integer, dtype=bool),
        )
        return self.extend(columns)

    def extend(self, columns: Columns) -> Indices:
        """Add these columns, and return their positions."""
        self._columns.append(columns)
        first = self.width
        self.width = self.width + len(columns.labels)
        return np.arange(first, self.width)

    def with_columns(self, **changes: Any) -> Program:
        """A copy with other values for some fields of its `Columns`, such as their bounds."""
        other = self.copy()
        other._columns = [replace(self.columns, **changes)]
        return other

    def copy(self, cost: Affine | None = None, squares: Affine | None = None) -> Program:
        """A copy that can be added to, with another `cost` or other `squares` if they are given."""
        other = Program()
        other.extend(self.columns)
        other.blocks = list(self.blocks)
        other.exclusions = self.exclusions
        other.add_cost(self.cost if cost is None else cost)
        other.add_squared_cost(self.squares if squares is None else squares)
        return other

    def fix(self, which: Indices) -> None:
        """Hold some columns at their centres."""
        columns = self.columns
        lower, upper = columns.lower.copy(), columns.upper.copy()
        lower[which] = upper[which] = np.nan_to_num(columns.centre[which], posinf=0, neginf=0)
        self._columns = [replace(columns, lower=lower, upper=upper)]

    def add_cost(self, cost: Affine) -> None:
        """Add the sum of these functions to the objective."""
        self._costs.append(cost)

    def add_squared_cost(self, inside: Affine) -> None:
        """Add the sum of their squares to the objective."""
        self._squares.append(inside)

    def nonpositive(self, key: str, body: Affine, ids: Indices | None = None) -> Rows:
        """Add the rows `body <= 0`, and return their block."""
        return self._add(Rows(key, Kind.LINEAR, _ids(body, ids), body))

    def zero(self, key: str, body: Affine, ids: Indices | None = None) -> Rows:
        """Add the rows `body == 0`, and return their block."""
        return self._add(Rows(key, Kind.EQUAL, _ids(body, ids), body))

    def add_rows(self, body: Affine, equal: Mask) -> None:
        """Add the rows `body == 0` where `equal`, and then the others as `body <= 0`."""
        for add, wanted in ((self.zero, equal), (self.nonpositive, ~equal)):
            which = np.flatnonzero(wanted)
            add(add.__name__, body.take(which), which)

    def convex(
        self,
        key: str,
        kind: Kind,
        arguments: Affine,
        bound: Affine,
        owners: Indices | None = None,
        ids: Indices | None = None,
        exponents: Vector = NO_VALUES,
        functions: tuple[SmoothFunction, ...] = (),
    ) -> Rows:
        """Add the rows `shape(arguments) <= bound`, and return their block.

        `owners` gives each argument's row. Without it, each row has one argument.
        """
        owners = np.arange(len(bound)) if owners is None else owners
        ids = _ids(bound, ids)
        return self._add(Rows(key, kind, ids, -bound, arguments, owners, exponents, functions))

    def _add(self, block: Rows) -> Rows:
        if len(block):
            self.blocks.append(block)
        return block

    @property
    def columns(self) -> Columns:
        """All the columns that have been added, joined in their order."""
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
        """The functions whose squares are part of the objective."""
        self._squares = [Affine.stack([part for part in self._squares if len(part)])]
        return self._squares[0]

    @property
    def entries(self) -> int:
        """The number of coefficients in all the rows."""
        return sum(len(block.linear.values) + len(block.arguments.values) for block in self.blocks)

    @property
    def kinds(self) -> set[Kind]:
        """The kinds of rows that it has."""
        return {block.kind for block in self.blocks}

    @property
    def is_linear(self) -> bool:
        """Whether its rows and its cost are linear. It may have integers."""
        return self.kinds <= LINEAR_KINDS and not len(self.squares)

    def linear_rows(self) -> tuple[Affine, Mask]:
        """The rows of all linear blocks, and which of them are equalities."""
        blocks = [block for block in self.blocks if block.kind in LINEAR_KINDS]
        return Affine.stack([block.linear for block in blocks]), equality_mask(blocks)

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
        size = len(squares) * len(used)
        if len(squares.values) > DENSE_SHARE * len(squares) * len(used) or size < FEW_CELLS:
            afford(DENSE_PRODUCT * size * len(used))
            cells = squares.rows.astype(np.int64, copy=False) * len(used) + places
            dense = group_sum(cells, squares.values, size).reshape(-1, len(used))
            upper = Affine.matrix(np.triu(2 * dense.T @ dense), used)
            return linear, Affine(used[upper.rows], upper.columns, upper.values, np.zeros(width))
        matrix = squares.to_sparse(width)
        afford(SPARSE_PRODUCT * np.square(np.diff(matrix.indptr), dtype=float).sum())
        return linear, Affine.matrix(sparse.triu(2 * (matrix.T @ matrix)), np.arange(width))

    def objective(self, point: Vector) -> float:
        """`cost(point) + |squares(point)|^2`."""
        inside = self.squares(point)
        return float(self.cost(point)[0] + inside @ inside)
