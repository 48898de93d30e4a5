"""What bounds and linear constraints say of an affine function of slots."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

from pyomo_adc.graph import intervals
from pyomo_adc.graph.atoms.atom import Interval
from pyomo_adc.graph.form import Form

TRIES = 30  # rows for one function, shortest first; the count keeps dense problems cheap


class Region:
    """The points within the `bounds`, by slot, at which each of the `rows` is at most zero."""

    def __init__(self, bounds: Mapping[int, Interval], rows: Iterable[Form] = ()) -> None:
        self._bounds = bounds
        self.rows = sorted(rows, key=lambda row: len(row.linear))
        self._rows_of: dict[int, list[int]] = defaultdict(list)
        for at, row in enumerate(self.rows):
            for slot, weight in row.linear.items():
                if weight and len(self._rows_of[slot]) < TRIES:
                    self._rows_of[slot].append(at)

    def range(self, form: Form) -> Interval:
        """An interval that holds the form. For `k >= 0` it is at least `form + k * row`, which is
        bounded with a `k` that takes one slot out; and likewise for `k <= 0`."""
        low, high = self._within_bounds(form.constant, form.linear)
        pairs = [(at, slot) for slot in form.linear for at in self._rows_of.get(slot, ())]
        for at, slot in sorted(pairs)[:TRIES]:
            row = self.rows[at]
            factor = -form.linear[slot] / row.linear[slot]
            linear = form.linear | {
                each: intervals.rounded_sum([form.linear.get(each, 0.0), factor * weight])
                for each, weight in row.linear.items()
            }
            constant = intervals.rounded_sum([form.constant, factor * row.constant])
            ends = self._within_bounds(constant, linear)
            low, high = (max(low, ends[0]), high) if factor > 0 else (low, min(high, ends[1]))
        return (low, high) if low <= high else self._within_bounds(form.constant, form.linear)

    def _within_bounds(self, constant: float, linear: dict[int, float]) -> Interval:
        parts = [intervals.product((w, w), self._bounds[slot]) for slot, w in linear.items()]
        return intervals.total([(constant, constant), *parts])
