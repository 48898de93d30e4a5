"""A nonlinear exact model in the columns `(z - origin) / length`, for a global solver.

That solver's tolerances are absolute, so it needs a model whose variables and terms change by about
1. Each variable of a nonlinear term gets a length from its bounds and from the local run. Each term
is then sampled over those lengths, which gives the length of the column that holds its value. Where
the result is still beyond the solver's resolution, no bound is sought.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector, group_max, group_sum, padded
from pyomo_adc.convex.equilibration import (
    geometric_scales,
)
from pyomo_adc.convex.program import LINEAR_KINDS, Kind, Program, Rows, by_block
from pyomo_adc.convex.propagation import propagated
from pyomo_adc.errors import ModelError
from pyomo_adc.exact.normalising import FAINT, Lost, Normaliser, change_of, size_of
from pyomo_adc.milp.model import Milp

LEEWAY = 10.0  # a length within this factor of the right one serves a solver as well
#: A length is in doubt if it is so many times less than the range, or more than what the run saw.
LOOSE = 100.0
FIXED = 1e-9  # of a variable's value: a narrower range is the rounding of an implied bound
RESOLUTION = 1e-9  # of a cost: a global solver takes a smaller difference for zero
SAMPLES = 33  # the centre, and enough other points for a steady median


class Incumbent(NamedTuple):
    """What the local run found. The arrays are by column, for the model's own variables."""

    values: Vector
    start: Vector
    slopes: Vector  # of the objective, in magnitude and with no cancellation between its terms
    names: Mapping[int, object]
    #: The magnitude of the objective without its constant; infinite if no point is feasible.
    size: float
    gap: float  # the share of that size which the proof must resolve
    accuracy: float  # a difference in the objective that counts as none


class Units:
    """The origin and the length of each column. It raises `ModelError` if none can be trusted.

    They come from the program before its cutoff, which may leave no range to measure.
    """

    def __init__(self, program: Program, incumbent: Incumbent) -> None:
        self._program = program
        self._incumbent = incumbent
        linear = Milp.of(program)
        self._rows = linear.sides
        self._ends = propagated(self._rows, linear.ends)
        self._widths = self._ends[:, 1] - self._ends[:, 0]
        self._values = padded(incumbent.values, program.width, np.nan)
        self._centre = np.clip(np.nan_to_num(self._values), *self._ends.T)
        self._lengths = np.full(program.width, np.nan)  # NaN is left to equilibration
        self._loose = np.full(program.width, -1)  # as in `Term`
        self._excess = np.zeros(program.width)  # a variable's length over all that the run saw
        self._samples: dict[int, Vector] = {}
        self._random = np.random.default_rng(0)
        blocks = [block for block in program.blocks if block.kind is Kind.SMOOTH]
        self._measure_variables(Affine.stack([block.arguments for block in blocks]))
        try:
            self._normalised = {block.key: self._normalise(block) for block in blocks}
            self._check_rows()
        except Lost as lost:
            fault = "has so wide a range that a global solver would overlook some of the terms"
            raise self._refusal(lost.column, fault) from None
        self._check_cost()

    def scaled(self, program: Program, constant: float) -> Scaled:
        """The program, which may have gained linear rows and columns, as the solver gets it.

        The linear rows are rescaled too. `constant` is left out of the objective, so that the
        solver's relative gap omits it.
        """
        factors, scales = _scales_of(program, padded(self._lengths, program.width, np.nan))
        is_far = np.abs(self._centre) > LEEWAY * self._lengths
        origin = padded(np.where(is_far, self._centre, 0.0), program.width)
        columns = program.columns
        origin[columns.integer] = np.round(origin[columns.integer])
        origin[program.exclusions] = 0.0

        def moved(functions: Affine) -> Affine:
            values = functions.values * scales[functions.columns]
            return replace(functions, values=values, constant=functions(origin))

        lower, upper = ((each - origin) / scales for each in (columns.lower, columns.upper))
        cost = moved(program.cost) - constant
        unit = self._cost_unit(cost.merged(program.width).values)
        result = program.with_columns(lower=lower, upper=upper).copy(cost * (1 / unit))
        by_row = by_block([each for each in program.blocks if each.kind in LINEAR_KINDS], factors)
        for at, block in enumerate(program.blocks):
            own = self._normalised.get(block.key, block)
            linear = moved(own.linear) * by_row.get(block, 1.0)
            result.blocks[at] = replace(own, linear=linear, arguments=moved(own.arguments))
        return Scaled(result, origin, scales, constant, unit)

    def _cost_unit(self, costs: Vector) -> float:
        """The power of two nearest to the geometric mean of the costs, or to the objective's size
        if that is less. A solver would take tiny costs for zero."""
        size = self._incumbent.size
        most = size if size > self._incumbent.accuracy else np.inf
        mean = float(np.exp2(np.log2(np.abs(costs)).mean())) if len(costs) else 1.0
        return float(np.exp2(np.round(np.log2(min(mean, most)))))

    def _measure_variables(self, arguments: Affine) -> None:
        """Give each variable of these arguments the length nearest to 1 that the evidence allows.

        A range caps it, and so does the move that would change the objective by its size. With no
        range, it is no longer than what the run saw.
        """
        width = self._program.width
        arguments = arguments.merged(width)
        is_variable = np.isin(np.arange(width), arguments.columns) & np.isfinite(self._values)
        is_integer = self._program.columns.integer
        least, seen = self._evidence(arguments)
        slopes = padded(self._incumbent.slopes, width)
        decisive = np.full(width, np.inf)
        np.divide(self._incumbent.size, slopes, out=decisive, where=(slopes > 0) & (seen > 0))
        is_ranged = np.isfinite(self._widths) & (self._widths > FIXED * np.abs(self._values))
        most = np.where(is_ranged, np.minimum(self._widths, np.maximum(seen, decisive)), seen)
        lengths = np.minimum(np.maximum(least, 1.0), np.maximum(most, is_integer))
        np.divide(lengths, seen, out=self._excess, where=is_variable & (seen > 0) & ~is_integer)
        for column in np.flatnonzero(is_variable & (lengths > 0)).tolist():
            self._sample(column, lengths[column])
        unknown = is_variable & (lengths == 0) & (self._widths > 0) & ~self._beside_known()
        for column in np.flatnonzero(unknown).tolist():
            raise self._refusal(column, "is unbounded and stayed at zero, so its scale is unknown")

    def _evidence(self, arguments: Affine) -> tuple[Vector, Vector]:
        """The shortest and the longest length that the run suggests for each variable.

        They come from its move, its value, and the move that would double its arguments.
        """
        width = self._program.width
        sizes = np.abs(np.nan_to_num(arguments(self._values)))
        squares = group_sum(arguments.columns, arguments.values**2, width)
        doubling = arguments.magnitudes.transposed(sizes, width) / np.where(squares, squares, 1.0)
        start = padded(self._incumbent.start, width)
        travel = np.abs(self._values - start)
        # A start of zero is the default, and the way from there only measures the origin.
        least = np.maximum(doubling, np.where(start != 0, travel, 0.0))
        most = np.max([doubling, travel, np.abs(self._values)], axis=0)
        return least / LEEWAY, most * LEEWAY

    def _beside_known(self) -> Mask:
        """The columns that share a linear row with one whose length is known."""
        rows = self._rows.magnitudes
        counts = rows.along(np.isfinite(self._lengths) * 1.0)
        return rows.transposed(counts, self._program.width) > 0

    def _sample(self, column: int, length: float) -> None:
        """Set a column's length, and draw its samples within that distance of its centre."""
        centre = self._centre[column]
        low, high = np.clip([centre - length, centre + length], *self._ends[column])
        self._samples[column] = np.append(
            centre, low + (high - low) * self._random.random(SAMPLES - 1)
        )
        self._lengths[column] = length
        if self._widths[column] > LOOSE * length or self._excess[column] > LOOSE:
            self._loose[column] = column

    def _sample_by_rows(self, columns: Indices) -> None:
        """Give those columns that have no length yet the one that the linear rows suggest."""
        missing = [column for column in np.unique(columns).tolist() if column not in self._samples]
        if missing:
            scales = self._completed()
            lengths = np.where(self._widths > 0, np.minimum(scales, self._widths), scales)
            for column in missing:
                self._sample(column, lengths[column])

    def _normalise(self, block: Rows) -> Rows:
        """The row `f(arguments) <= value`, divided by the typical change of `f`. That change
        becomes the length of the value's column."""
        arguments = block.arguments.merged(self._program.width)
        self._sample_by_rows(arguments.columns)
        samples = np.repeat(arguments.constant[:, None], SAMPLES, axis=1)
        loose = np.full(len(arguments), -1)
        np.maximum.at(loose, arguments.rows, self._loose[arguments.columns])
        for row, column, weight in zip(
            arguments.rows, arguments.columns, arguments.values, strict=True
        ):
            samples[row] += weight * self._samples[column]
        algebra = Normaliser()
        inputs = [algebra.argument(at, each, int(loose[at])) for at, each in enumerate(samples)]
        result = block.functions[0].replay(algebra, inputs)
        change = size_of(np.array([change_of(result.samples) or size_of(result.samples)]))
        (column,) = block.linear.columns.tolist()
        (sign,) = block.linear.values.tolist()
        self._samples[column] = np.broadcast_to(-sign * result.samples, SAMPLES)
        self._lengths[column] = change
        self._loose[column] = result.loose
        return replace(
            block,
            linear=block.linear * (1 / change),
            arguments=arguments * np.array([1 / each.factor for each in inputs]),
            functions=(algebra.recorder.formula(algebra.divided(result, change)),),
        )

    def _check_rows(self) -> None:
        """Raise `Lost` if an entry of a row is faint, and it or the largest one is loose."""
        width = self._program.width
        lengths = self._completed()
        rows = Affine.stack([self._rows, self._program.cost.merged(width)])
        is_measured = np.isfinite(self._lengths) | np.isinf(self._ends).all(axis=1)
        entries = np.abs(rows.values) * (lengths * is_measured)[rows.columns]
        largest = group_max(rows.rows, entries, len(rows))
        loose = self._inherited_loose()[rows.columns]
        is_faint = (entries > 0) & (entries < FAINT * largest[rows.rows])
        has_faint = group_sum(rows.rows, is_faint * 1.0, len(rows)) > 0
        is_dominant = has_faint[rows.rows] & (entries == largest[rows.rows])
        for column in loose[(is_faint | is_dominant) & (loose >= 0)].tolist():
            raise Lost(column)

    def _inherited_loose(self) -> Indices:
        """`loose` by column, where an unmeasured one takes it from the equalities that it is in."""
        blocks = [block for block in self._program.blocks if block.kind is Kind.EQUAL]
        rows = Affine.stack([block.linear for block in blocks])
        by_row = group_max(rows.rows, self._loose[rows.columns] * 1.0, len(rows), -1.0)
        inherited = group_max(rows.columns, by_row[rows.rows], self._program.width, -1.0)
        return np.where(np.isfinite(self._lengths), self._loose, inherited.astype(np.intp))

    def _check_cost(self) -> None:
        """Refuse lengths that are too long: the solver could not resolve the gap beside them.

        A linear column that its bound stops, such as a penalised slack, may cost any amount. An
        objective of zero has no gap to resolve, unless it only seems zero beside such lengths.
        """
        incumbent = self._incumbent
        if incumbent.size > incumbent.accuracy:
            margin = max(incumbent.gap * incumbent.size, incumbent.accuracy)
        else:
            margin = incumbent.gap * incumbent.size if self._excess.max() > LEEWAY else np.inf
        slopes = self._program.cost.transposed(np.ones(1), self._program.width)
        stop = np.where(slopes > 0, self._ends[:, 0], self._ends[:, 1])
        is_stopped = np.isnan(self._lengths) & (stop == self._values)
        change = (np.abs(slopes) * self._completed())[~is_stopped].max(initial=0.0)
        if RESOLUTION * change > margin:
            column = int(self._excess.argmax()) if self._excess.max() > 1 else -1
            fault = "changes the objective by too much for a global solver to resolve the gap"
            raise self._refusal(column, fault)

    def _completed(self) -> Vector:
        """The lengths of all columns."""
        return _scales_of(self._program, self._lengths)[1]

    def _refusal(self, column: int, fault: str) -> ModelError:
        name = self._incumbent.names.get(column)
        subject = "A variable of a nonlinear term" if name is None else f"The variable '{name}'"
        return ModelError(f"{subject} {fault}. Give it bounds that are near its possible values.")


class Scaled(NamedTuple):
    """A program for a global solver. Its point `u` stands for `origin + scales * u`, and its
    objective `f` for `constant + unit * f`."""

    program: Program
    origin: Vector
    scales: Vector
    constant: float
    unit: float


def _scales_of(program: Program, known: Vector) -> tuple[Vector, Vector]:
    """The `geometric_scales` of the linear rows and of the columns. An integer column has the scale
    1. Any other keeps its `known` scale, unless that is NaN."""
    rows = program.linear_rows()[0].merged(program.width)
    return geometric_scales(rows, np.where(program.columns.integer, 1.0, known))
