"""An inner problem as data, its use by the problem above, and its solution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.graph.curvature import CONCAVE as UP
from pyomo_adc.graph.formula import FLOATS, Formula
from pyomo_adc.graph.statement import SpecialSet
from pyomo_adc.inner.accuracy import NOISE, ROUNDING, input_error

#: Of the error that a solver may leave in an input: what a level forgives. Its value may jump, so
#: it forgives far less than a convex problem does.
FORGIVEN = 0.01
NEVER = Affine.constants(0.0)


class Curve(NamedTuple):
    """A formula that is added to one of a level's functions. `columns` go with its slots."""

    function: int
    formula: Formula
    columns: Indices


@dataclass(frozen=True, eq=False)
class Level:
    """Minimise the first of the `functions`, while the others are at most zero, or zero.

    The columns are the inputs, and then the level's own: the user's variables first, and later
    those of the problems that are merged into it, and the values of its `children`.
    """

    name: object
    inputs: int  # how many
    ends: Vector  # by own column
    integer: Mask
    functions: Affine
    equal: Mask  # by row
    leeway: Vector  # by row, as in `Problem`
    curves: Sequence[Curve] = ()
    children: Sequence[Use] = ()
    special_sets: Sequence[SpecialSet] = ()
    doubt: str = ""  # why it is not proved convex, if that is why it is a level
    member_names: Mapping[int, object] = field(default_factory=dict)  # by own column in an SOS set

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.inputs + len(self.ends)

    @cached_property
    def rows(self) -> Affine:
        """The constraints, without their curves."""
        return without_first(self.functions)

    @cached_property
    def is_linear(self) -> bool:
        """Whether it is an LP or a MILP whose inputs move only the right-hand sides."""
        return not (self.curves or self.children or self.special_sets)

    @cached_property
    def is_lp(self) -> bool:
        """Whether it is linear, and has no integers."""
        return self.is_linear and not self.integer.any()

    @cached_property
    def moved(self) -> Mask:
        """The rows that hold an input."""
        found = self.functions.largest(1.0 * (np.arange(self.width) < self.inputs)) > 0
        for curve in self.curves:
            found[curve.function] |= (curve.columns < self.inputs).any()
        return found[1:]

    def at(self, columns: Vector) -> tuple[Vector, Vector]:
        """By function, its value at these columns and the size of its parts."""
        values = self.functions(columns)
        parts = self.functions.magnitudes(np.abs(columns))
        for function, formula, places in self.curves:
            pieces = formula.results(FLOATS, columns[places].tolist())
            values[function] += pieces[-1]
            parts[function] += np.abs(pieces).max()
        return values, parts

    def cost_noise(self, inputs: Vector, own: Vector) -> float:
        """How far rounding in the level's own columns, and in its sum, leaves the cost open."""
        columns = np.append(inputs, own)
        noise = NOISE * float(self.functions.magnitudes(np.abs(columns))[0])
        if not self.curves:
            return noise
        # Unequal shares, so that those of a difference do not cancel.
        shares = NOISE * np.linspace(1, 2, len(own)) * ~self.integer
        change = self.at(np.append(inputs, own * (1 + shares)))[0][0] - self.at(columns)[0][0]
        return noise + (abs(float(change)) if np.isfinite(change) else 0.0)

    def misses(self, values: Vector) -> Vector:
        """By row, how far these values of the functions violate it."""
        return np.where(self.equal, np.abs(values[1:]), values[1:])

    def slack(self, inputs: Vector) -> Vector:
        """By row, the violation that is forgiven at these inputs: a solver's errors in them, and
        the rounding of a side in which they cancel."""
        errors = FORGIVEN * input_error(inputs) * (inputs != np.round(inputs))
        sides = self._input_magnitudes
        return self.leeway + sides.along(errors) + self._rounding * sides(np.abs(inputs))

    @cached_property
    def _input_magnitudes(self) -> Affine:
        return self.rows.entries(self.rows.columns < self.inputs).magnitudes

    @cached_property
    def _rounding(self) -> Vector:
        """By row, the relative rounding of its side. Whole numbers have none."""
        sides = self._input_magnitudes
        fractions = replace(sides, values=sides.values % 1).along(np.ones(self.inputs))
        return ROUNDING * (self.moved & (fractions + sides.constant % 1 > 0))


@dataclass(frozen=True, eq=False)
class Use:
    """A level in the problem above it, whose column `value` stands for its minimum."""

    level: Level
    inputs: Affine
    value: int
    #: Of a follower, the columns that are its user's variables.
    exposed: Indices | None = None
    pushed: int = 0  # `DOWN`, `UP` or both
    #: A sum of binaries. Where it is not zero, nothing is asked of the level.
    unless: Affine = field(default_factory=lambda: NEVER)

    @property
    def is_conditional(self) -> bool:
        return len(self.unless.values) > 0

    @property
    def needs_cap(self) -> bool:
        """Whether the problem above would gain from a value that is higher than the minimum. One
        with a follower does, since that could then give any answer."""
        return bool(self.pushed & UP) or self.exposed is not None

    def placed(self, given: Affine) -> Use:
        """The same use, where `given` has a function of slots for each column of the problem above.
        Those for the value and the exposed variables must be plain slots."""
        slots = np.zeros(len(given), dtype=np.intp)
        slots[given.rows] = given.columns
        exposed = None if self.exposed is None else slots[self.exposed]
        inputs = substituted(self.inputs, given)
        return replace(self, inputs=inputs, value=int(slots[self.value]), exposed=exposed)


class Answer(NamedTuple):
    """A level's proved minimum, its own columns there, and the answers of its children.

    An infinite value comes with columns only if it is owed to a child.
    """

    value: float
    columns: Vector | None = None
    children: Sequence[Answer] = ()
    #: How far the value may lie below the minimum, since the columns miss a row by a tolerance.
    error: float = 0.0
    is_unique: bool = False  # whether no other columns are optimal


def substituted(functions: Affine, given: Affine) -> Affine:
    """The `functions`, with those `given` in the place of their columns."""
    return given.through(functions) + functions.constant


def first(functions: Affine) -> Affine:
    """The first function alone."""
    return replace(functions.entries(functions.rows == 0), constant=functions.constant[:1])


def without_first(functions: Affine) -> Affine:
    """All functions but the first."""
    rest = functions.entries(functions.rows > 0)
    return Affine(rest.rows - 1, rest.columns, rest.values, rest.constant[1:])
