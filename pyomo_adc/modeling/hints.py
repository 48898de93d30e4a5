"""The types of the arguments that users give."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numvalue import NumericValue
from scipy.sparse import sparray, spmatrix


class Axis(Protocol):
    """The index of a pandas object, or its columns."""

    def __len__(self) -> int: ...

    def tolist(self) -> list[Hashable]: ...


class Frame(Protocol):
    """A pandas Series or DataFrame. The package does not depend on pandas."""

    @property
    def axes(self) -> Sequence[Axis]: ...

    def to_numpy(self) -> np.ndarray: ...


#: A number, or a scalar Pyomo variable, Param or expression.
Scalar: TypeAlias = float | NumericValue
#: Several of those. The keys of a dict, a Series or an indexed component are their labels.
Expressions: TypeAlias = Iterable[Scalar] | Mapping | IndexedComponent
#: Numbers, or expressions of Params, along any number of axes.
Array: TypeAlias = (
    Scalar | Sequence | Mapping | np.ndarray | sparray | spmatrix | Frame | IndexedComponent
)
#: One value for all the members of a term, a value by index, or a rule `(parent, *index)`.
PerIndex: TypeAlias = Scalar | Mapping | Frame | IndexedComponent | Callable[..., Scalar]
