"""Users' numbers, however they hold them, as checked arrays of floats with their labels."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp

from pyomo_adc.errors import ModelError
from pyomo_adc.inner.matrices import Matrix, as_dense
from pyomo_adc.modeling.hints import Frame
from pyomo_adc.modeling.labels import Labels, axis_labels, by_label, match, shown

#: A mapping of up to this many entries is made dense, since SciPy copies a dense table twice to
#: multiply it by a sparse matrix.
DENSE_MAPPING = 10_000


@dataclass(frozen=True)
class Data:
    """An array (NumPy, or CSR if it came sparse), the labels of each axis, and its name."""

    values: Matrix
    labels: tuple[Labels, ...]
    name: str
    half_precision: bool = False  # whether it came in half precision

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.labels)

    def entry(self, *position: int) -> str:
        """An entry as the user would look it up."""
        keys = (
            repr(int(at)) if labels is None else shown(labels[at])
            for at, labels in zip(position, self.labels, strict=True)
        )
        return f"{self.name}[{', '.join(keys)}]" if position else self.name

    def aligned(self, axis: int, keys: Labels, count: int, what: str) -> Data:
        """This data with one entry along `axis` for each of `count` things called `what`.

        Entries are matched by label where `by_label` says so, and otherwise by position.
        """
        labels = self.labels[axis]
        size = self.values.shape[axis]
        if labels is not None and keys is not None and by_label(labels, keys):
            order = match(labels, keys, self.name, what)
            relabelled = (*self.labels[:axis], keys, *self.labels[axis + 1 :])
            values = self.values[(slice(None),) * axis + (order,)]
            return replace(self, values=values, labels=relabelled)
        if size != count:
            parts = ("rows", "columns")[axis] if self.ndim == 2 else "entries"
            raise ModelError(
                f"{self.name} has shape {self.values.shape}, so {size} {parts} where {count} are "
                f"needed. Give one for each {what}."
            )
        return self


def clean(given: object, name: str, *, infinite: bool = False) -> Data:
    """Copy a number, nested list, dict, array, sparse matrix, Series or DataFrame into floats.

    Raises `ModelError` at the first entry that is no finite number (no number, with `infinite`).
    """
    if sp.issparse(given):
        return _clean_sparse(given, name, infinite)
    raw, labels = _unwrap(given, name)
    data = Data(raw, labels, name, half_precision=raw.dtype == np.float16)
    data = replace(data, values=_floats(data))
    bad = np.isnan(data.values) if infinite else ~np.isfinite(data.values)
    if bad.any():
        raise _not_finite(data, tuple(np.argwhere(bad)[0]))
    return data


def vector(data: Data) -> Data:
    """The data as one dense axis; a table of one column or one row will do."""
    values = as_dense(data.values)
    if data.ndim == 2 and 1 in values.shape:
        labels = data.labels[0 if values.shape[1] == 1 else 1]
        return replace(data, values=values.ravel(), labels=(labels,))
    if data.ndim != 1:
        raise ModelError(f"{data.name} has shape {values.shape}. Give a flat list of numbers.")
    return replace(data, values=values)


def mapped(table: Matrix, mapping: sp.sparray) -> Matrix:
    """`table @ mapping`, for one table or a dense stack of them. The identity makes no copy, since
    the table may be most of the memory."""
    rows, columns = mapping.shape
    if rows == columns and not (mapping - sp.eye_array(rows)).count_nonzero():
        return table
    if sp.issparse(table):
        return table @ mapping
    is_small = rows * columns <= min(table.size, DENSE_MAPPING)
    flat = table.reshape(math.prod(table.shape[:-1]), rows)
    return (flat @ (mapping.toarray() if is_small else mapping)).reshape(*table.shape[:-1], columns)


def is_frame(given: object) -> TypeGuard[Frame]:
    """Whether it is a pandas Series or DataFrame, without importing pandas."""
    return hasattr(given, "axes") and hasattr(given, "to_numpy")


def _unwrap(given: object, name: str) -> tuple[np.ndarray, tuple[Labels, ...]]:
    """The entries as a NumPy array of whatever type they have, and the labels of each axis."""
    if is_frame(given):
        return given.to_numpy(), tuple(axis_labels(axis) for axis in given.axes)
    if isinstance(given, Mapping):
        rows = list(given.values())
        if rows and all(isinstance(row, Mapping) for row in rows):
            keys = list(rows[0])
            cells = []
            for row in rows:
                order = match(list(row), keys, name, "column")
                cells.append(np.array(list(row.values()), object)[order])
            return _unwrap(cells, name)[0], (list(given), keys)
        raw, labels = _unwrap(rows, name)
        return raw, (list(given), *labels[1:])
    if isinstance(given, set | frozenset):
        raise ModelError(f"{name} is a set, which has no order. Give a list or a dict.")
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        given = np.where(given.mask, np.array(None), given.data)
    if isinstance(given, Iterable) and not hasattr(given, "__getitem__"):
        given = list(given)
    try:
        raw = np.asarray(given)
    except ValueError:
        raise ModelError(
            f"The rows of {name} differ in length. Give each as many entries."
        ) from None
    if raw.dtype.kind in "US":  # one text turns a list's numbers into text too
        raw = np.array(given, dtype=object)
    return raw, (None,) * raw.ndim


def _floats(data: Data) -> np.ndarray:
    """A copy of the entries as floats. They are converted one by one only if their types are
    unusual."""
    raw = data.values
    if raw.dtype.kind in "fiub" or set(map(type, raw.flat)) <= {float, int}:
        return np.array(raw, dtype=float, order="C")
    values = np.empty(raw.shape)
    for position in np.ndindex(raw.shape):
        values[position] = _float(raw[position], data, position)
    return values


def _float(item: Any, data: Data, position: tuple[int, ...]) -> float:
    """One entry as a float, with NaN for a missing one. `data` and `position` name it in an
    error."""
    if item is None or type(item).__name__ == "NAType":
        return math.nan
    if isinstance(item, str | bytes):
        fault = f"the text {item!r}. Convert text to numbers, and move labels to the index"
    elif isinstance(item, datetime.date | np.datetime64):
        fault = f"the date {item}. Move the dates to the index, with set_index, or drop them"
    elif isinstance(item, complex | np.complexfloating):
        fault = f"the complex number {item}. Give real numbers"
    else:
        try:
            return float(item)
        except (TypeError, ValueError):
            fault = f"{item}, which is no number. Give plain numbers here"
    raise ModelError(f"{data.entry(*position)} is {fault}.")


def _clean_sparse(given: sp.sparray | sp.spmatrix, name: str, infinite: bool) -> Data:
    """Do what `clean` does for a sparse matrix, which stays sparse."""
    if given.ndim != 2 or given.dtype.kind == "c":
        return clean(given.toarray(), name, infinite=infinite)
    matrix = sp.csr_array(given, dtype=float, copy=True)
    matrix.sum_duplicates()
    data = Data(matrix, (None, None), name)
    entries = matrix.tocoo()
    bad = np.flatnonzero(np.isnan(entries.data) if infinite else ~np.isfinite(entries.data))
    if bad.size:
        raise _not_finite(data, (entries.row[bad[0]], entries.col[bad[0]]))
    return data


def _not_finite(data: Data, position: tuple[int, ...]) -> ModelError:
    """The error for an infinite or missing entry."""
    value = data.values[position]
    if not np.isnan(value):
        return ModelError(f"{data.entry(*position)} is {value}. Give a finite number.")
    advice = "Fill it in, or drop its row."
    if data.ndim == 2 and not sp.issparse(data.values) and np.isnan(data.values[0]).all():
        advice = "So is the whole first row, as after pct_change() or diff(): add .dropna()."
    return ModelError(f"{data.entry(*position)} is missing (NaN). {advice}")
