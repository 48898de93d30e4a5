"""Binaries that may be 1 only where a row is violated, so that an answer is no longer available."""

from __future__ import annotations

import math

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector, padded
from pyomo_adc.convex.propagation import largest
from pyomo_adc.graph.form import Form, stack, unstack
from pyomo_adc.inner.accuracy import ROUNDING, input_error
from pyomo_adc.levels.draft import Draft
from pyomo_adc.levels.level import FORGIVEN, NEVER
from pyomo_adc.levels.shapes import common_step

MARGIN = 1e-5  # of a continuous input's size: ten times what other solvers take for no violation
BEYOND_FORGIVEN = 10.0  # times what a level forgives its inputs
NAME = "the switch of an inner answer"


class Releases:
    """On integers a violation has a least size, and the draft's rows are exact.

    On continuous variables it has none. The draft then allows a release where the row is just
    tight, which keeps its bound valid; `with_margins` asks for more, so that a search moves on.
    """

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._known: dict[object, Affine] = {}
        self._margins: list[tuple[Affine, Affine]] = []

    @property
    def has_margins(self) -> bool:
        return bool(self._margins)

    def with_margins(self, draft: Draft) -> None:
        """In a copy of the draft, make each release need a clear violation."""
        for body, switch in self._margins:
            draft.imply(body, -switch + 1.0, largest(body, draft.ends), NAME)

    def of(self, rows: Affine, noise: Vector, point: Vector) -> Affine:
        """A sum of binaries that can be positive wherever one of the `rows <= 0` is violated by
        more than its `noise`. They hold at the point, which need not have the latest slots."""
        draft = self._draft
        ends = draft.ends
        point = np.clip(padded(point, draft.width), *ends.T)
        is_fixed = ends[:, 0] == ends[:, 1]
        constants = rows(point * is_fixed)
        rows = Affine(rows.rows, rows.columns, rows.values * ~is_fixed[rows.columns], constants)
        rows = rows.merged(draft.width)
        can_break = np.flatnonzero(largest(rows, ends) > noise + np.maximum(rows(point), 0.0))
        forms = unstack(rows.take(can_break))
        parts = [
            self._of_row(form, noise[at], point) for at, form in zip(can_break, forms, strict=True)
        ]
        distinct = {id(part): part for part in parts}
        return Affine.stack([NEVER, *distinct.values()]).total()

    def changed(self, functions: Affine, point: Vector) -> Affine:
        """The same, for any of the functions taking another value than at the point."""
        moves = functions - functions(point)
        noise = ROUNDING * functions.magnitudes(np.abs(point))
        return self.of(Affine.stack([moves, -moves]), np.tile(noise, 2), point)

    def exclude(self, slots: Indices, point: Vector, name: object) -> None:
        """Require some of these variables to differ from the point."""
        self._draft.require(-self.changed(Affine.of(slots), point) + 1.0, name)

    def _of_row(self, row: Form, noise: float, point: Vector) -> Affine:
        slots = np.array(list(row.linear), dtype=np.intp)
        weights = np.array(list(row.linear.values()))
        x = point[slots]
        if not self._draft.integer[slots].all():
            return self._with_margin(row, noise, slots, weights, x)
        step = common_step(weights)
        if step is not None:
            counts = np.round(weights / step)
            reached = max(math.floor((noise - row.constant) / step), counts @ x)
            return self._at_least(dict(zip(row.linear, counts.tolist(), strict=True)), reached + 1)
        # With no common step, the row is at least tight and some variable has moved against it.
        switch = self._switch(-stack([row]))
        signs = np.sign(weights).tolist()
        moves = [
            self._at_least({s: w}, w * point[s] + 1) for s, w in zip(row.linear, signs, strict=True)
        ]
        self._draft.require(switch - Affine.stack(moves).total(), NAME)
        return switch

    def _at_least(self, counts: dict[int, float], least: float) -> Affine:
        """For `counts @ x >= least`, all in whole numbers. One binary is its own switch."""
        draft = self._draft
        short = Form(least, {slot: -count for slot, count in counts.items()})
        key = short.signature()
        if key not in self._known:
            body = stack([short])
            if largest(-body, draft.ends)[0] < 0:
                self._known[key] = NEVER
            elif len(counts) == 1 and draft.is_binary[body.columns[0]]:
                rises = body.values[0] < 0
                low, high = draft.ends[body.columns[0]]
                self._known[key] = Affine.of(body.columns, *((1, -low) if rises else (-1, high)))
            else:
                self._known[key] = self._switch(body)
        return self._known[key]

    def _with_margin(
        self, row: Form, noise: float, slots: np.ndarray, weights: Vector, x: Vector
    ) -> Affine:
        key = row.signature(), "margin"
        if key not in self._known:
            widths = np.diff(self._draft.ends[slots]).ravel()
            sizes = np.abs(weights) * np.minimum(widths, np.maximum(np.abs(x), 1.0))
            forgiven = FORGIVEN * np.abs(weights) @ input_error(np.abs(x) + 0.5)
            margin = MARGIN * sizes.min() + min(BEYOND_FORGIVEN * forgiven, MARGIN * sizes.max())
            self._known[key] = switch = self._switch(-stack([row]))
            self._margins.append((-stack([row]) + (margin + noise), switch))
        return self._known[key]

    def _switch(self, body: Affine) -> Affine:
        """A new binary that may be 1 only where `body <= 0`."""
        switch = self._draft.binaries(1, NAME)
        self._draft.imply(body, -switch + 1.0, largest(body, self._draft.ends), NAME)
        return switch
