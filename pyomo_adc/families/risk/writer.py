"""The models of terms on scenarios, as rows of windows that grow from one solve to the next."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy

from pyomo_adc.convex.affine import NO_INDICES, Affine, Indices
from pyomo_adc.convex.solution import Solution
from pyomo_adc.families.risk.measure import Chance, Risk, RiskSample
from pyomo_adc.families.risk.window import Rows, Window
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate

Side = tuple[int, float]  # a term, and the sign of the loss that is bounded from above


class Writer(ABC):
    """Writes the models of a layer's terms. It keeps each side's rows from one solve to the next,
    so that `refine` can add those that were missing."""

    def __init__(self, items: Sequence[Risk | Chance], everything: bool) -> None:
        """With `everything`, no scenario's row is left for later."""
        self.items = items
        self._everything = everything
        self._windows: Mapping[Side, Window] = {}
        #: The sides in use, and the rows last written for each.
        self.sides: dict[Side, None] = {}
        self.rows: dict[Side, Rows] = {}
        self._given: dict[Side, Window | None] = {}

    def through(self, windows: Mapping[Side, Window]) -> Writer:
        """The same writer, with these windows in place of the majorizers."""
        twin = copy(self)
        twin._windows = windows
        return twin

    @abstractmethod
    def window(self, sample: RiskSample, side: Side) -> Window:
        """The window whose model lies above that side, and touches it at `sample`."""

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """Add `upper model <= bound` for each term in `which`."""
        assert isinstance(sample, RiskSample)
        for at, term in enumerate(which.tolist()):
            self._write(model, sample, (term, 1.0), Affine.of(bound.columns[[at]]))

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """Add `bound <= lower model` for each term in `which`, as a model of `-term <= -bound`."""
        assert isinstance(sample, RiskSample)
        for at, term in enumerate(which.tolist()):
            self._write(model, sample, (term, -1.0), Affine.of(bound.columns[[at]], -1.0))

    def refine(self, model: Surrogate, solution: Solution, new: Sample | None) -> bool:
        """Give rows to the scenarios that need them. True if there were any."""
        losses = new.losses if isinstance(new, RiskSample) else [None] * len(self.items)
        written = [(term, rows) for (term, _), rows in self.rows.items() if rows.model is model]
        return sum(rows.refine(solution, losses[term]) for term, rows in written) > 0

    def _window(self, sample: RiskSample, side: Side) -> Window:
        """The window that a search gave for that side, or else the majorizer's."""
        return self._windows.get(side) or self.window(sample, side)

    def _write(self, model: Surrogate, sample: RiskSample, side: Side, bound: Affine) -> None:
        """Add `model of that side <= bound`. At a new centre or window the rows are chosen anew;
        after a window of no width they include the scenarios that were binding."""
        term, sign = side
        losses = sample.losses[term]
        rows = self.rows.get(side)
        given = self._windows.get(side)
        self.sides[side] = None
        if rows is None or rows.losses is not losses or self._given[side] is not given:
            known = NO_INDICES if rows is None or rows.window.width else rows.binding
            rows = Rows(self._window(sample, side), losses, self._everything, known)
            self.rows[side] = rows
            self._given[side] = given
        radius = losses.scenarios.typical_change(model.radius)
        rows.write(model, model.key(f"{term}{sign:+.0f}"), bound, radius)
