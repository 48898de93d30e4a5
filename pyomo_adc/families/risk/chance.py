"""The probability that a scenario loss is at most zero. The node is its negative, so that it rises
with each loss as VaR does.

At `gamma` each scenario's step is a ramp that is `gamma` times the losses' spread wide: a
difference of two hinges. At zero a model keeps each scenario on its good side, if it is there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.solution import Solution
from pyomo_adc.families.risk.measure import MARGIN, RiskSample
from pyomo_adc.families.risk.scenarios import Losses, Scenarios
from pyomo_adc.families.risk.search import Search
from pyomo_adc.families.risk.ties import Changes
from pyomo_adc.families.risk.window import Window
from pyomo_adc.families.risk.writer import Side, Writer
from pyomo_adc.graph import kinks
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.family import Context, Evaluator, Family
from pyomo_adc.graph.protocols import (
    Approximating,
    Expandable,
    Explorer,
    Lazy,
    Searching,
    Selective,
)
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate

#: The default method goes from this ramp to the steps themselves. Few scenarios are on it.
FINEST_GAMMA = 1e-2
#: Of the spread: the audit takes a step for a ramp this narrow, and the spread is never less than
#: this share of the parts of a loss.
STEEP = 1e-6


class Chance(NamedTuple):
    """An item of the family."""

    scenarios: Scenarios
    #: The share of a ramp that lies below zero. At 1 it never overstates the probability.
    shift: float = 0.5


@dataclass
class ChanceSample(RiskSample):
    spreads: Vector
    margins: Vector  # what rounding may do to a loss

    @property
    def widths(self) -> Vector:
        return self.gamma * self.spreads


class Chances(Family):
    noun = "probability"
    nests = True
    selects = True

    def __init__(self, items: Sequence[Chance], slots: Indices, names: Sequence[Any]) -> None:
        super().__init__(
            [item._replace(scenarios=item.scenarios.canonical()) for item in items], slots, names
        )

    def open(self, context: Context) -> Evaluator:
        return ChanceEvaluator(self, context)


class ChanceWriter(Writer):
    def window(self, sample: Any, side: Side) -> Window:
        term, sign = side
        losses = sample.losses[term]
        width = float(sample.widths[term])
        if not width:
            given_up = np.flatnonzero((losses.values > 0) == (sign > 0))
            return Window.without(losses, sign, given_up, 0.0)
        begin = (sign < 0) * width - self.risks[term].shift * width
        return Window.ramp(losses, sign, sign * begin, width)

    def is_tangent(self, side: Side) -> bool:
        return False

    def _write(self, model: Surrogate, sample: Any, side: Side, bound: Affine) -> None:
        term, sign = side
        window = self._window(sample, side)
        room = bound - (window.masses.sum() - (sign > 0))
        kept = window.kept(sample.losses[term]) > 0
        if window.threshold is not None and kept.any():
            super()._write(model, sample, side, room + window.threshold)
            return
        model.program.nonpositive(model.key(f"mass{side}"), -room)
        self.sides[side] = None
        if kept.any():
            # A scenario that is nearer to its jump than the margin may stay there.
            worst = (sign * sample.losses[term].values[kept]).max()
            edge = max(-sample.margins[term], min(worst, 0.0))
            super()._write(model, sample, side, Affine.constants(edge))


class ChanceEvaluator(Evaluator, Approximating, Expandable, Lazy, Searching, Selective):
    def __init__(self, family: Chances, context: Context) -> None:
        self._chances: Sequence[Chance] = family.items
        self._names = family.names
        self._slots = family.slots
        self._context = context
        self._writer = ChanceWriter(self._chances, context.standalone)
        #: By term and gamma, the spread where that approximation was first met.
        self._spreads: dict[tuple[int, float], float] = {}

    def own_gamma(self, gamma: Vector) -> Vector:
        return gamma * (gamma >= FINEST_GAMMA * self._context.exact)

    def evaluate(self, point: Vector, gamma: Vector) -> ChanceSample:
        losses = [chance.scenarios.at(point) for chance in self._chances]
        parts = np.array([chance.scenarios.parts(point) for chance in self._chances])
        spreads = positive(np.maximum([np.abs(own.values).mean() for own in losses], STEEP * parts))
        values = np.empty(len(losses))
        slopes = []
        for term, own in enumerate(losses):
            scenarios = own.scenarios
            values[term] = -scenarios.probability(own.values <= 0)
            sloping = np.empty(0, dtype=np.intp)
            if gamma[term] and np.isfinite(own.values).all():
                spreads[term] = self._spreads.setdefault((term, gamma[term]), spreads[term])
                places = self._places(term, own, gamma[term] * spreads[term])
                values[term] = scenarios.probabilities @ np.clip(places, 0.0, 1.0) - 1
                sloping = np.flatnonzero((places > 0) & (places <= 1))
            if not np.isfinite(own.values).all():
                values[term] = np.nan
            weights = scenarios.probabilities[sloping] / (gamma[term] * spreads[term] or 1.0)
            slopes.append(scenarios.weighted(own.active(sloping), weights))
        tangents = Affine.stack(slopes)
        tangents.constant = np.zeros(len(losses))
        return ChanceSample(values, tangents, gamma, losses, spreads, MARGIN * parts)

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._writer.upper(model, sample, which, bound)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._writer.lower(model, sample, which, bound)

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        assert isinstance(centre, ChanceSample)
        assert isinstance(new, ChanceSample)
        gaps = np.zeros((2, len(self._chances)))
        for term, (before, after) in enumerate(zip(centre.losses, new.losses, strict=True)):
            active = after.pieces[before.active(np.arange(before.scenarios.count))]
            for side, (sign, rising) in enumerate(((1.0, after.values), (-1.0, -active))):
                window = self._writer.window(centre, (term, sign))
                modelled = window.masses.sum() - (sign > 0)
                if window.threshold is not None:
                    excess = np.maximum(rising - window.threshold, 0.0)
                    modelled += window.kept(before) @ excess / window.width
                gaps[side, term] = max(modelled - sign * new.values[term], 0.0)
        return gaps[0], gaps[1]

    def drift(self, point: Vector, sample: Sample) -> tuple[Vector, Vector]:
        """The gap at this point, as for VaR."""
        assert isinstance(sample, ChanceSample)
        true = [-own.scenarios.probability(own.values <= 0) for own in sample.losses]
        return np.maximum(true - sample.values, 0.0), np.maximum(sample.values - true, 0.0)

    def change(self, sample: Sample, radius: Vector) -> Vector:
        """That of the widest ramp: a steep one must excuse no miss of the true value."""
        assert isinstance(sample, ChanceSample)
        moves = np.array([chance.scenarios.typical_change(radius) for chance in self._chances])
        least = np.array([chance.scenarios.least for chance in self._chances])
        return np.minimum(moves / sample.spreads, np.where(sample.gamma > 0, 1.0, least))

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        assert isinstance(sample, ChanceSample)
        if not expansion.local.kinks:
            return expansion.of(sample.slopes)
        return Affine.stack(
            [
                (self._ramps if sample.gamma[term] else self._steps)(expansion, sample, term)
                for term in range(len(self._chances))
            ]
        )

    def selected(self, sample: Sample, blur: Vector) -> Indices:
        assert isinstance(sample, ChanceSample)
        pairs = zip(sample.losses, sample.margins, strict=True)
        return np.concatenate([own.inputs_between(-margin, margin, blur) for own, margin in pairs])

    def refine(self, model: Surrogate, solution: Solution, new: Sample | None) -> bool:
        return self._writer.refine(model, solution, new)

    def search(self, explorer: Explorer) -> None:
        if self._writer.sides:
            Search(self, self._writer, explorer, dict.fromkeys(self._writer.sides)).run()

    def explain(self, sample: Sample, term: int) -> str:
        return f"a loss of '{self._names[term]}' has no finite value"

    def _places(self, term: int, losses: Losses, width: float) -> Vector:
        """Where each scenario is: its ramp goes from 0 to 1."""
        return losses.values / width + self._chances[term].shift

    def _ramps(self, expansion: Expansion, sample: ChanceSample, term: int) -> Affine:
        losses = sample.losses[term]
        width = sample.widths[term]
        changes = Changes(expansion, losses)
        begin = -self._chances[term].shift * width
        sloping = (losses.values > begin) & (losses.values < begin + width)
        total = Affine.constants(0.0)
        for sign, kink in ((1.0, begin), (-1.0, begin + width)):
            tied = changes.near(kink)
            sloping[tied] = False
            hinges = _hinges(expansion, (changes.of(tied) + (losses.values[tied] - kink)) * sign)
            total = total + (hinges * (sign * losses.scenarios.probabilities[tied])).total()
        return (total + changes.sum(np.flatnonzero(sloping))) * (1 / width)

    def _steps(self, expansion: Expansion, sample: ChanceSample, term: int) -> Affine:
        """A scenario at its jump is a steep hinge, which rises if it holds and else falls."""
        losses = sample.losses[term]
        changes = Changes(expansion, losses)
        tied = changes.near(0.0, sample.margins[term])
        signs = np.where(losses.values[tied] <= 0, 1.0, -1.0)
        excess = (changes.of(tied) + losses.values[tied]) * signs + sample.margins[term]
        masses = losses.scenarios.probabilities[tied]
        if len(tied):  # a constraint that one more jump would break is active
            expansion.blur[self._slots[term]] = masses.min() - losses.scenarios.slack
        slopes = signs * masses / (STEEP * sample.spreads[term])
        return (_hinges(expansion, excess) * slopes).total()


def _hinges(expansion: Expansion, excess: Affine) -> Affine:
    """The change of `max(excess, 0)`."""
    count = len(excess)
    pieces = excess.gathered(2 * np.arange(count) + 1, 2 * count)
    return kinks.maximum(expansion.local, pieces, np.repeat(np.arange(count), 2), count)
