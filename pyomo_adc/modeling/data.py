"""Users' numbers, however they hold them, as checked arrays of floats with their labels."""

from __future__ import annotations

import datetime
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.precision import LARGEST_DENOMINATOR, fits, intended_probabilities

#: A `range` stands for pandas' default 0, 1, 2, ..., which may be labels or mere positions.
Labels = Sequence[Hashable] | None

# Probabilities further than this from a sum of 1 are wrong, however few digits they have.
LARGEST_ROUNDING_ERROR = 0.025
# What rounding to each precision can do to a probability, or to a sum of them.
HALF_PRECISION = 1e-3
SINGLE_PRECISION = 5e-8
DOUBLE_PRECISION = 1e-12


@dataclass(frozen=True)
class Data:
    """An array (NumPy, or CSR if it came sparse), the labels of each axis, and its name."""

    values: Any
    labels: tuple[Labels, ...]
    name: str
    #: Whether it came in half precision. The default also serves pickles that lack the field.
    half_precision: bool = False

    @property
    def ndim(self) -> int:
        return len(self.labels)

    def entry(self, *position: int) -> str:
        """An entry as the user would look it up."""
        keys = (
            repr(int(at)) if labels is None else _show(labels[at])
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


def clean(given: Any, name: str, *, infinite: bool = False) -> Data:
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


def is_labelled(labels: Labels) -> bool:
    """Whether these are labels that the user chose."""
    return labels is not None and not isinstance(labels, range)


def by_label(labels: Labels, keys: Labels) -> bool:
    """Whether two axes are matched by label. Default labels count only beside the same integers."""
    if labels is None or keys is None:
        return False
    if is_labelled(labels) and is_labelled(keys):
        return True
    return len(labels) == len(keys) and set(labels) == set(keys)


def leading(*axes: Labels) -> Labels:
    """The labels that several axes are put in the order of: the first that count as labels."""
    present = [labels for labels in axes if labels is not None]
    chosen = next(filter(is_labelled, present), None)
    return next((labels for labels in present if chosen is None or by_label(labels, chosen)), None)


def match(labels: Sequence[Hashable], keys: Sequence[Hashable], name: str, what: str) -> np.ndarray:
    """The position among `labels` of each of `keys`. The two must hold the same things."""
    if list(labels) == list(keys):
        return np.arange(len(keys))
    for held, owner in ((labels, name), (keys, f"the {what} labels beside {name}")):
        refuse_duplicates(held, owner)
    position = {label: at for at, label in enumerate(labels)}
    wanted = set(keys)
    missing = [key for key in keys if key not in position]
    extra = [label for label in labels if label not in wanted]
    if missing:
        instead = f" It has {_show(extra[0])}, which is no {what}." if extra else ""
        raise ModelError(
            f"{name} has no entry for the {what} {_show(missing[0])}.{instead} "
            f"Give one entry for each {what}, under the same label."
        )
    if extra:
        raise ModelError(f"{name} has the label {_show(extra[0])}, which is no {what}. Drop it.")
    return np.array([position[key] for key in keys], dtype=int)


def refuse_duplicates(labels: Labels, name: str) -> None:
    if labels is not None and len(set(labels)) < len(labels):
        twice = Counter(labels).most_common(1)[0][0]
        raise ModelError(
            f"The label {_show(twice)} appears more than once in {name}. "
            "Drop or rename the duplicates."
        )


def probabilities(given: Any, keys: Labels, count: int, name: str) -> np.ndarray:
    """The probabilities of `count` scenarios, in the order of `keys`; equal if none are given."""
    if given is None:
        return np.full(count, 1 / count)
    data = given if isinstance(given, Data) else clean(given, name)
    data = vector(data).aligned(0, keys, count, "scenario")
    if (data.values < 0).any():
        at = int(np.argmin(data.values))
        raise ModelError(f"{data.entry(at)} is {data.values[at]:g}. Give probabilities >= 0.")
    total = math.fsum(data.values)
    kind = _narrow_type(data, total)
    intended = intended_probabilities(data.values, kind)
    if intended is not None:
        return intended
    if abs(total - 1) <= (HALF_PRECISION if kind is np.float16 else DOUBLE_PRECISION):
        return data.values / total
    error = _rounding_error(data.values)
    if abs(total - 1) > max(1e-6, min(count * error * (1 - 1e-9), LARGEST_ROUNDING_ERROR)):
        raise ModelError(f"{name} sum to {total:.10g}, not 1. Divide them by their sum.")
    return _unrounded(data.values, error)


def vector(data: Data) -> Data:
    """The data as one dense axis; a table of one column or one row will do."""
    values = dense(data.values)
    if data.ndim == 2 and 1 in values.shape:
        labels = data.labels[0 if values.shape[1] == 1 else 1]
        return replace(data, values=values.ravel(), labels=(labels,))
    if data.ndim != 1:
        raise ModelError(f"{data.name} has shape {values.shape}. Give a flat list of numbers.")
    return replace(data, values=values)


def dense(values: Any) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else values.toarray()


def is_frame(given: Any) -> bool:
    """Whether it is a pandas Series or DataFrame, without importing pandas."""
    return hasattr(given, "axes") and hasattr(given, "to_numpy")


def axis_labels(axis: Any) -> Labels:
    """The labels of a pandas axis. Its default, 0, 1, 2, ..., becomes a `range`."""
    default = type(axis).__name__ == "RangeIndex" and (axis.start, axis.step) == (0, 1)
    return range(len(axis)) if default else axis.tolist()


def _unwrap(given: Any, name: str) -> tuple[np.ndarray, tuple[Labels, ...]]:
    if is_frame(given):
        return given.to_numpy(), tuple(axis_labels(axis) for axis in given.axes)
    if isinstance(given, Mapping):
        rows = list(given.values())
        if rows and all(isinstance(row, Mapping) for row in rows):
            keys = list(rows[0])
            cells = [
                np.array(list(r.values()), object)[match(list(r), keys, name, "column")]
                for r in rows
            ]
            return _unwrap(cells, name)[0], (list(given), keys)
        raw, labels = _unwrap(rows, name)
        return raw, (list(given), *labels[1:])
    if isinstance(given, set | frozenset):
        raise ModelError(f"{name} is a set, which has no order. Give a list or a dict.")
    if np.ma.is_masked(given):
        given = np.where(given.mask, None, given.data)
    if isinstance(given, Iterable) and not hasattr(given, "__getitem__"):
        given = list(given)
    try:
        raw = np.asarray(given)
    except ValueError:
        raise ModelError(f"The rows of {name} differ in length. Make them equal.") from None
    if raw.dtype.kind in "US":  # one text turns a list's numbers into text too
        raw = np.array(given, dtype=object)
    return raw, (None,) * raw.ndim


def _floats(data: Data) -> np.ndarray:
    raw = data.values
    if raw.dtype.kind in "fiub":
        return np.array(raw, dtype=float, order="C")
    if set(map(type, raw.flat)) <= {float, int}:
        return np.array(raw, dtype=float, order="C")
    values = np.empty(raw.shape)
    for position in np.ndindex(raw.shape):
        values[position] = _float(raw[position], data, position)
    return values


def _float(item: Any, data: Data, position: tuple[int, ...]) -> float:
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


def _clean_sparse(given: Any, name: str, infinite: bool) -> Data:
    if given.ndim != 2 or given.dtype.kind == "c":
        return clean(given.toarray(), name, infinite=infinite)
    data = Data(sp.csr_array(given, dtype=float, copy=True), (None, None), name)
    data.values.sum_duplicates()
    entries = data.values.tocoo()
    bad = np.flatnonzero(np.isnan(entries.data) if infinite else ~np.isfinite(entries.data))
    if bad.size:
        raise _not_finite(data, (entries.row[bad[0]], entries.col[bad[0]]))
    return data


def _not_finite(data: Data, position: tuple[int, ...]) -> ModelError:
    value = data.values[position]
    if not np.isnan(value):
        return ModelError(f"{data.entry(*position)} is {value}. Give a finite number.")
    mend = "Fill it in, or drop its row."
    if data.ndim == 2 and not sp.issparse(data.values) and np.isnan(data.values[0]).all():
        mend = "So is the whole first row, as after pct_change() or diff(): add .dropna()."
    return ModelError(f"{data.entry(*position)} is missing (NaN). {mend}")


def _narrow_type(data: Data, total: float) -> Any:
    """The type that probabilities may have been rounded to.

    Doubles that fit half precision and sum to 1, such as 1/1024 and 1023/1024, are exact.
    """
    widened = 0 < abs(total - 1) <= HALF_PRECISION and fits(data.values, np.float16)
    return np.float16 if data.half_precision or widened else np.float32


def _rounding_error(values: np.ndarray) -> float:
    """Half a unit in the last decimal place that the values use."""
    for digits in range(1, 7):
        if np.allclose(values, values.round(digits), rtol=2e-7, atol=0):
            return 0.5 * 10.0**-digits
    return SINGLE_PRECISION


def _unrounded(values: np.ndarray, error: float) -> np.ndarray:
    """Probabilities that sum to 1: simple fractions that round to `values`, or else a rescaling.

    Rescaling alone can move a cumulative probability across the level, and so change a quantile.
    """
    decimals = values.round(6)
    if error > SINGLE_PRECISION and abs(math.fsum(decimals) - 1) <= DOUBLE_PRECISION:
        return decimals
    distinct, which, repeats = np.unique(values, return_inverse=True, return_counts=True)
    if distinct.size <= LARGEST_DENOMINATOR:
        for denominator in range(1, min(LARGEST_DENOMINATOR, int(0.25 / error)) + 1):
            shares = np.round(distinct * denominator)
            close = np.abs(shares / denominator - distinct).max() <= error * (1 + 1e-6)
            if close and shares @ repeats == denominator:
                return shares[which] / denominator
    return values / values.sum()


def _show(label: Hashable) -> str:
    if isinstance(label, np.generic):
        label = label.item()
    return str(label) if isinstance(label, datetime.date) else repr(label)
