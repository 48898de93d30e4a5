"""The family of probabilities that a scenario loss is at most zero."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.families.risk.evaluator import ScenarioEvaluator, ScenarioFamily
from pyomo_adc.families.risk.measure import CROWDED, MARGIN, Chance, RiskSample
from pyomo_adc.families.risk.scenarios import Losses
from pyomo_adc.families.risk.search import ScenarioSearch
from pyomo_adc.families.risk.ties import Changes
from pyomo_adc.families.risk.window import Window
from pyomo_adc.families.risk.writer import Side, Writer
from pyomo_adc.graph import kinks
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.family import Context, Evaluator
from pyomo_adc.graph.protocols import Explorer
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate

#: The default method goes from this ramp to the steps themselves. Few scenarios are on it.
FINEST_GAMMA = 1e-2
#: Of the spread: the audit takes a step for a ramp this narrow, and the spread is never less than
#: this share of the parts of a loss.
STEEP = 1e-6


@dataclass
class ChanceSample(RiskSample):
    """A sample with the size of each term's losses, from which its ramps get their width."""

    spreads: Vector  # about the mean of |loss|
    margins: Vector  # what rounding may do to a loss

    @property
    def widths(self) -> Vector:
        """The width of each term's ramps: `gamma` times its spread."""
        return self.gamma * self.spreads


class Chances(ScenarioFamily):
    """`f = -P(loss <= 0)`. It is negated so that it rises with each loss, as VaR does.

    At `gamma > 0` each scenario's step becomes the ramp `clip(loss / w + shift, 0, 1)`, where `w`
    is `gamma` times the losses' spread. That is a difference of two hinges. The upper model keeps
    the convex hinge and linearises the concave one, and the lower model does the reverse.

    At zero both models are the centre's value. The upper one holds while every scenario with
    `loss <= 0` stays so, and the lower one while every other scenario stays above zero.
    """

    noun = "probability"

    def open(self, context: Context) -> Evaluator:
        return ChanceEvaluator(self, context)


class ChanceWriter(Writer):
    """Writes a probability's ramps as a window with a fixed threshold, and its steps as a window of
    no width."""

    items: Sequence[Chance]

    def window(self, sample: RiskSample, side: Side) -> Window:
        assert isinstance(sample, ChanceSample)
        term, sign = side
        losses = sample.losses[term]
        width = float(sample.widths[term])
        if not width:
            given_up = np.flatnonzero((losses.values > 0) == (sign > 0))
            return Window.without(losses, sign, given_up, 0.0)
        begin = (sign < 0) * width - self.items[term].shift * width
        return Window.ramp(losses, sign, sign * begin, width)

    def _write(self, model: Surrogate, sample: RiskSample, side: Side, bound: Affine) -> None:
        """Add `model of that side <= bound`. The scenarios that are given up count in full. The
        others add their hinges, or at `gamma = 0` must stay on their side of the jump."""
        assert isinstance(sample, ChanceSample)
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


class ChanceEvaluator(ScenarioEvaluator):
    """Evaluates probabilities as counts of scenarios, or as sums of ramps at `gamma > 0`."""

    def __init__(self, family: Chances, context: Context) -> None:
        super().__init__(family, context, ChanceWriter(family.items, context.standalone))
        self._chances: Sequence[Chance] = family.items
        #: By term and gamma, or minus the softness: the spread where that approximation was first
        #: met.
        self._spreads: dict[tuple[int, float], float] = {}
        self.gains_by_smoothing = any(
            each.scenarios.count >= CROWDED and not each.scenarios.is_wide_joint
            for each in self._chances
        )

    def own_gamma(self, gamma: Vector) -> Vector:
        """The loop's gamma; but in the default method zero, once it is below `FINEST_GAMMA`."""
        return gamma * (gamma >= FINEST_GAMMA * self._context.exact)

    def evaluate(self, point: Vector, gamma: Vector) -> ChanceSample:
        losses = [chance.scenarios.at(point) for chance in self._chances]
        parts = np.array([chance.scenarios.parts(point) for chance in self._chances])
        spreads = positive(np.maximum([np.abs(own.values).mean() for own in losses], STEEP * parts))
        values = np.empty(len(losses))
        slopes = []
        for term, own in enumerate(losses):
            if self._softness:
                values[term], slope = self._logistic(term, own, spreads[term])
                slopes.append(slope)
                continue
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
            slopes.append(own.tangent(sloping, weights))
        tangents = Affine.stack(slopes)
        tangents.constant = np.zeros(len(losses))
        return ChanceSample(values, tangents, gamma, losses, spreads, MARGIN * parts)

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        """Each window's model at `new`, less the value there."""
        assert isinstance(centre, ChanceSample)
        assert isinstance(new, ChanceSample)
        gaps = np.zeros((2, len(self._chances)))
        for term, (before, after) in enumerate(zip(centre.losses, new.losses, strict=True)):
            for side, sign in enumerate((1.0, -1.0)):
                window = self._writer.window(centre, (term, sign))
                modelled = window.masses.sum() - (sign > 0)
                if window.threshold is not None:
                    excess = np.maximum(before.modelled(after, sign) - window.threshold, 0.0)
                    modelled += window.kept(before) @ excess / window.width
                gaps[side, term] = max(modelled - sign * new.values[term], 0.0)
        return gaps[0], gaps[1]

    def drift(self, point: Vector, sample: Sample) -> tuple[Vector, Vector]:
        """The difference between the count and the ramps at this point, on its own side."""
        assert isinstance(sample, ChanceSample)
        true = [-own.scenarios.probability(own.values <= 0) for own in sample.losses]
        return np.maximum(true - sample.values, 0.0), np.maximum(sample.values - true, 0.0)

    def change(self, sample: Sample, radius: Vector) -> Vector:
        """The change of a ramp as wide as the spread, since a steep one would excuse large
        violations. It is at most 1, and for the true count at most the least probability."""
        assert isinstance(sample, ChanceSample)
        moves = np.array([chance.scenarios.typical_change(radius) for chance in self._chances])
        least = np.array([chance.scenarios.least for chance in self._chances])
        return np.minimum(moves / sample.spreads, np.where(sample.gamma > 0, 1.0, least))

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        assert isinstance(sample, ChanceSample)
        if not expansion.local.kinks:
            return expansion.of(sample.slopes)
        changes = []
        for term in range(len(self._chances)):
            change_of = self._ramps if sample.gamma[term] else self._steps
            changes.append(change_of(expansion, sample, term))
        return Affine.stack(changes)

    def selected(self, sample: Sample, blur: Vector) -> Indices:
        """The slots of the scenarios that are at their jump."""
        assert isinstance(sample, ChanceSample)
        pairs = zip(sample.losses, sample.margins, strict=True)
        return np.concatenate([own.inputs_between(-margin, margin, blur) for own, margin in pairs])

    def search(self, explorer: Explorer) -> None:
        """Look for better scenarios to give up, and how many, on each side that is in use."""
        if self._writer.sides:
            ScenarioSearch(self, self._writer, explorer, dict.fromkeys(self._writer.sides)).run()

    def _logistic(self, term: int, losses: Losses, spread: float) -> tuple[float, Affine]:
        """The term and its tangent, with a logistic curve for each step. That slopes everywhere, so
        it leads away from a point that misses every scenario."""
        softness = self._softness
        width = softness**2 * self._spreads.setdefault((term, -softness), spread)
        held = special.expit(-losses.values / width)
        masses = losses.scenarios.probabilities
        weights = masses * held * (1 - held) / width
        return -float(masses @ held), losses.tangent(np.arange(len(held)), weights)

    def _places(self, term: int, losses: Losses, width: float) -> Vector:
        """`loss / width + shift` for each scenario, whose ramp rises as this goes from 0 to 1."""
        return losses.values / width + self._chances[term].shift

    def _ramps(self, expansion: Expansion, sample: ChanceSample, term: int) -> Affine:
        """The change of the sum of ramps, with a kink for each scenario at an end of its ramp."""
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
        """The change of the count. Each scenario at its jump is taken for a steep hinge, which
        rises if its loss is at most zero and otherwise falls."""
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
