"""The data of inner problems of one shape."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

VECTORS = ("inputs", "c", "lo", "hi", "lower", "upper")
MATRICES = ("C", "Q", "A", "B")


@dataclass(frozen=True, eq=False)
class Stack:
    """`count` blocks of one shape. With u = x[inputs], each is

        min_y (c + C u)'y + y'Qy / 2   subject to   lo <= A u + B y <= hi,  lower <= y <= upper.

    An array's first axis has length `count`, or 1 for data that all blocks share. A matrix may
    instead be one SciPy sparse matrix, which they share too. Q is symmetric positive semidefinite,
    and no block lists an input twice; the caller sees to both. Build stacks with `Stack.of`.
    """

    name: str
    count: int
    inputs: np.ndarray
    c: np.ndarray
    C: Any
    Q: Any
    A: Any
    B: Any
    lo: np.ndarray
    hi: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    labels: Sequence[Any] | None = None

    @classmethod
    def of(
        cls,
        name: str,
        inputs: Any,
        c: Any,
        *,
        C: Any = None,
        Q: Any = None,
        A: Any = None,
        B: Any = None,
        lo: Any = -np.inf,
        hi: Any = np.inf,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        count: int | None = None,
        labels: Sequence[Any] | None = None,
    ) -> Stack:
        """Shared data may lack the first axis, a side may be one number, and None is zero.

        Arrays of floats are not copied, and are never written to.
        """
        inputs, c = np.atleast_2d(np.asarray(inputs, np.intp)), np.atleast_2d(np.asarray(c, float))
        n, d = inputs.shape[1], c.shape[1]
        rows = next((np.shape(given)[-2] for given in (B, A) if given is not None), 0)
        data = {
            "inputs": inputs,
            "c": c,
            "C": _matrix(C, d, n),
            "Q": _matrix(Q, d, d),
            "A": _matrix(A, rows, n),
            "B": _matrix(B, rows, d),
            "lo": _vector(lo, rows),
            "hi": _vector(hi, rows),
            "lower": _vector(lower, d),
            "upper": _vector(upper, d),
        }
        lengths = {len(array) for array in data.values() if isinstance(array, np.ndarray)}
        count = max(lengths) if count is None else count
        if lengths - {1, count}:
            raise ValueError(f"{name}: first axes of lengths {sorted(lengths)} for {count} blocks")
        return cls(name, count, labels=labels, **data)

    @property
    def shape(self) -> tuple[int, int, int]:
        """How many inputs, variables and rows a block has."""
        return self.inputs.shape[1], self.c.shape[1], self.lo.shape[1]

    def block_name(self, index: int) -> str:
        if self.labels is not None:
            return f"{self.name}[{self.labels[index]}]"
        return self.name if self.count == 1 else f"{self.name}[{index}]"

    def take(self, which: slice | np.ndarray) -> Stack:
        """Some of the blocks, without labels. A slice gives views."""
        count = len(range(self.count)[which] if isinstance(which, slice) else which)
        data = {field: pick(getattr(self, field), which) for field in VECTORS + MATRICES}
        return replace(self, count=count, labels=None, **data)


def pick(data: Any, which: slice | np.ndarray) -> Any:
    """The data of some blocks. What is shared stays shared."""
    return data[which] if isinstance(data, np.ndarray) and len(data) > 1 else data


def _vector(given: Any, size: int) -> np.ndarray:
    array = np.asarray(given, float)
    return np.full((1, size), array) if array.ndim == 0 else _checked(np.atleast_2d(array), size)


def _matrix(given: Any, rows: int, columns: int) -> Any:
    if given is None:
        if rows * columns > 10_000:
            return sparse.csr_array((rows, columns))
        return np.zeros((1, rows, columns))
    if sparse.issparse(given):
        return _checked(sparse.csr_array(given, dtype=float), rows, columns)
    array = np.asarray(given, float)
    return _checked(array[None] if array.ndim == 2 else array, rows, columns)


def _checked(array: Any, *shape: int) -> Any:
    if (array.shape if sparse.issparse(array) else array.shape[1:]) != shape:
        raise ValueError(f"an array of shape {array.shape} where each block needs {shape}")
    return array
