"""Arguments that may hold Pyomo components: numbers, arrays and lists of variables."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, ValuesView
from numbers import Real
from typing import TypeGuard

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numvalue import NumericValue, is_fixed, value

from pyomo_adc.convex.affine import Affine
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import stack
from pyomo_adc.modeling.data import Data, clean, is_frame
from pyomo_adc.modeling.hints import Expressions, Scalar
from pyomo_adc.modeling.labels import Labels, axis_labels, is_labelled
from pyomo_adc.modeling.precision import intended_level
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Holder


def is_indexed(given: object) -> TypeGuard[IndexedComponent]:
    """Whether it is an indexed Pyomo component."""
    return isinstance(given, IndexedComponent) and given.is_indexed()


def number(given: object, name: str) -> float:
    """The present value of a number, or of an expression of Params."""
    if isinstance(given, NumericValue):
        if not is_fixed(given):
            raise ModelError(f"{name} depends on a variable. Give a number or a Param.")
        given = value(given, exception=False)
    if not isinstance(given, Real) or not math.isfinite(given):
        raise ModelError(f"{name} is {given!r}. Give a finite number.")
    return float(given)


def optional_bound(given: object, name: str) -> float | None:
    """The present value of a number that must not be negative, or None if none was given."""
    if given is None:
        return None
    bound = number(given, name)
    if bound < 0:
        raise ModelError(f"{name} is {bound:g}. Give a bound >= 0.")
    return bound


def level_number(given: Scalar, name: str) -> float:
    """The present value of a level, freed of the rounding of single or half precision."""
    if isinstance(given, np.ndarray) and not given.ndim:
        given = given[()]
    number(given, name)  # it refuses what is no number, but loses the type
    return intended_level(value(given) if isinstance(given, NumericValue) else given)


def keyed(given: object, name: str) -> tuple[Labels, list[Scalar]]:
    """The labels of a collection, or None if it has none, and its entries. A single number or
    expression counts as a collection of one."""
    if is_indexed(given) or isinstance(given, Mapping):
        return list(given.keys()), [given[key] for key in given]
    if is_frame(given) and len(given.axes) == 1:
        return axis_labels(given.axes[0]), given.tolist()  # type: ignore[attr-defined]
    if isinstance(given, NumericValue | Real):
        return None, [given]
    if not isinstance(given, Iterable) or isinstance(given, str | set | frozenset):
        raise ModelError(
            f"{name} has type {type(given).__name__}. Give a list, a dict or an indexed component."
        )
    return None, list(given)


class Numbers(Holder):
    """An array that the user gave. It is copied at once, unless it holds Params, whose values are
    read anew each time."""

    def __init__(self, given: object, name: str, infinite: bool = False) -> None:
        if isinstance(given, Iterator | ValuesView):
            given = list(given)
        self._name = name
        self._infinite = infinite
        self._late = None
        if isinstance(given, IndexedComponent) or _has_components(given):
            self._late = given.copy() if isinstance(given, list | dict | np.ndarray) else given
        self._data = clean(given, name, infinite=infinite) if self._late is None else None

    def read(self, table: bool = False) -> Data:
        """The present values. With `table`, entries that are keyed by pairs are laid out in rows
        and columns."""
        data = self._data or clean(
            _evaluated(self._late, self._name), self._name, infinite=self._infinite
        )
        return _pivoted(data) if table and data.ndim == 1 else data

    def _holds(self) -> list[object]:
        return [self._late]

    def __deepcopy__(self, memo: dict[int, object]) -> Numbers:
        twin = copy.copy(self)  # the array is never written to, so clones share it
        twin._late = copy.deepcopy(self._late, memo)
        return twin


def _pivoted(data: Data) -> Data:
    """Entries that are keyed by `(row, column)` as a table. Other data stays as it is."""
    keys = data.labels[0]
    if not keys or not all(isinstance(key, tuple) and len(key) > 1 for key in keys):
        return data
    table: dict[Hashable, dict[Hashable, float]] = {}
    for key, entry in zip(keys, data.values, strict=True):
        assert isinstance(key, tuple)
        column = key[1] if len(key) == 2 else key[1:]
        table.setdefault(key[0], {})[column] = entry
    return clean(table, data.name)


def _has_components(given: object) -> bool:
    """Whether a Pyomo component or expression is anywhere in these nested collections."""
    if isinstance(given, np.ndarray):
        return given.dtype == object and any(isinstance(e, NumericValue) for e in given.flat)
    if isinstance(given, list | tuple | dict):
        entries = given.values() if isinstance(given, dict) else given
        return any(type(entry) is not float and _has_components(entry) for entry in entries)
    return isinstance(given, NumericValue)


def _evaluated(given: object, name: str) -> object:
    """The same nested collections, with each Param or expression replaced by its present value."""
    if is_indexed(given) or isinstance(given, dict):
        return {key: _evaluated(given[key], f"{name}[{key}]") for key in given}
    if isinstance(given, list | tuple | np.ndarray):
        return [_evaluated(entry, name) for entry in given]
    return number(given, name) if isinstance(given, NumericValue) else given


class Variables(Holder):
    """An indexed Var, or a sequence of variables, expressions and numbers."""

    def __init__(self, given: Expressions | Scalar, name: str) -> None:
        self._name = name
        # An abstract Var has no members yet, so a component is looked into only when it is read.
        self._given = [given] if is_indexed(given) else keyed(given, name)

    def _holds(self) -> list[object]:
        return [self._given[-1]]

    def read(self, reader: Reader, of_variables: bool = False) -> tuple[Labels, Affine]:
        """Their labels, and the entries as affine functions of slots. `of_variables` is as in
        `affine`."""
        labels, entries = (
            keyed(self._given[0], self._name) if len(self._given) == 1 else self._given
        )
        if not is_labelled(labels) and entries and all(_is_member(e, entries[0]) for e in entries):
            members: list[ComponentData] = entries
            labels = _Implied(member.index() for member in members)
        return labels, affine(reader, entries, of_variables)


class _Implied(list):
    """The indices of a list of one Var's members. They count as labels only beside data that has
    some of the same labels."""


def aligned(data: Data, axis: int, labels: Labels, count: int) -> Data:
    """The data with one entry along `axis` for each variable."""
    own = data.labels[axis]
    if isinstance(labels, _Implied) and not (own and set(own) & set(labels)):
        labels = None
    return data.aligned(axis, labels, count, "variable")


def _is_member(entry: object, first: object) -> bool:
    """Whether `entry` and `first` are members of one indexed component."""
    if not (isinstance(entry, NumericValue) and entry.is_component_type()):
        return False
    if not (isinstance(first, NumericValue) and first.is_component_type()):
        return False
    parent = entry.parent_component()
    return parent is first.parent_component() and parent is not entry


def affine(reader: Reader, entries: list[Scalar], of_variables: bool = False) -> Affine:
    """Expressions as affine functions of slots. With `of_variables`, all those slots are variables:
    a hidden one stands in for each nonlinear expression."""
    forms = [reader.form(entry, reader.inside) for entry in entries]
    if of_variables:
        forms = [reader.as_affine(*pair) for pair in zip(forms, entries, strict=True)]
    return stack(forms)
