"""The family of VaR and CVaR of scenario losses."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.families.risk.evaluator import ScenarioEvaluator, ScenarioFamily
from pyomo_adc.families.risk.measure import CROWDED, MARGIN, OWN_MARGIN, Risk, RiskSample
from pyomo_adc.families.risk.search import ScenarioSearch
from pyomo_adc.families.risk.ties import Ties
from pyomo_adc.families.risk.window import Window
from pyomo_adc.families.risk.writer import Side, Writer
from pyomo_adc.graph.curvature import CONVEX, UNKNOWN
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.family import Context, Evaluator
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.protocols import Explorer
from pyomo_adc.graph.sample import Sample, tangent_gap
from pyomo_adc.graph.surrogate import Surrogate


class Risks(ScenarioFamily):
    """`VaR = min {t : P(loss <= t) >= level}`, and
    `CVaR = min_t t + E max(loss - t, 0) / (1 - level)`.

    CVaR is its own upper model, and its tangent is its lower model. The upper model of VaR is the
    largest loss outside the centre's worst `1 - level` of probability. Its lower model is the least
    loss among the scenarios at or above the centre's VaR.

    At `gamma > 0`, VaR is approximated from below by the mean of the quantiles over
    `[level - gamma, level]`, which is exact for small `gamma`. That is the difference of two CVaRs
    (7), and each model linearises one of them.
    """

    noun = "risk measure"

    @classmethod
    def composed_curvature(cls, item: Risk, curvature: Callable[[Form], int]) -> int:
        """CVaR is convex and rises in each loss, so it is convex where all its losses are. VaR has
        no known curvature."""
        if not (item.conditional and item.scenarios.is_convex):
            return UNKNOWN
        rising, falling = (dict.fromkeys(slots.tolist(), 1.0) for slots in item.scenarios.signed)
        convex = curvature(Form(0.0, rising)) & curvature(Form(0.0, falling).scaled(-1.0)) & CONVEX
        return CONVEX if convex else UNKNOWN

    def open(self, context: Context) -> Evaluator:
        return RiskEvaluator(self, context)


class RiskWriter(Writer):
    """Writes each side of VaR and CVaR as a window, but for the lower side of CVaR."""

    items: Sequence[Risk]

    def window(self, sample: RiskSample, side: Side) -> Window:
        term, sign = side
        return self.items[term].window(sample.losses[term], sign, sample.gamma[term])

    def _write(self, model: Surrogate, sample: RiskSample, side: Side, bound: Affine) -> None:
        """CVaR is at least the mean of the scenarios that are the worst at the centre. If their
        losses are convex, the lower model of that is the tangent."""
        term, sign = side
        risk = self.items[term]
        if sign > 0 or not risk.conditional:
            super()._write(model, sample, side, bound)
            return
        key = model.key(f"tangent{term}")
        if risk.scenarios.is_convex:
            negated = model.above(-model.tangent(sample, np.array([term])))
        else:
            worst, shares = risk.band(sample.losses[term], 0.0)
            negated = (sample.losses[term].above(model, key, worst, sign) * shares).total()
        model.program.nonpositive(key, negated - bound)


class RiskEvaluator(ScenarioEvaluator):
    """Evaluates VaR and CVaR by sorting the losses, and models them by windows of scenarios."""

    def __init__(self, family: Risks, context: Context) -> None:
        super().__init__(family, context, RiskWriter(family.items, context.standalone))
        self.risks: Sequence[Risk] = family.items
        self.searches = not all(risk.conditional for risk in self.risks)
        self.gains_by_smoothing = any(
            min(risk.level, 1 - risk.level) >= CROWDED * np.median(risk.scenarios.probabilities)
            for risk in self.risks
            if not (
                risk.conditional
                or risk.scenarios.is_wide_joint
                or risk.scenarios.differ_by_constants
            )
        )
        self._widest = np.array([0.0 if r.conditional else r.level for r in self.risks])

    def own_gamma(self, gamma: Vector) -> Vector:
        """`min(gamma, level)` for VaR in the paper's method, and otherwise zero."""
        return np.minimum(gamma, 0.0 if self._context.exact else self._widest)

    def evaluate(self, point: Vector, gamma: Vector) -> RiskSample:
        losses = [risk.scenarios.at(point) for risk in self.risks]
        values = np.empty(len(losses))
        slopes = []
        for term, (risk, own) in enumerate(zip(self.risks, losses, strict=True)):
            softness = self._softness
            scenarios, shares = (
                risk.kernel(own, softness) if softness else risk.band(own, gamma[term])
            )
            if not np.isfinite(own.values).all():
                values[term] = np.nan
            elif softness or gamma[term] or risk.conditional:
                values[term] = own.values[scenarios] @ shares
            else:
                values[term] = risk.value(own)
            slopes.append(own.tangent(scenarios, shares))
        tangents = Affine.stack(slopes)
        tangents.constant = np.zeros(len(losses))
        return RiskSample(values, tangents, gamma, losses)

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        """Each model at `new` less the value there. For CVaR of convex losses, that is zero above
        and the tangent's error below."""
        assert isinstance(centre, RiskSample)
        assert isinstance(new, RiskSample)
        gaps = np.zeros((2, len(self.risks)))
        gaps[1] = np.abs(tangent_gap(centre, new, step))
        for term, risk in enumerate(self.risks):
            if risk.conditional and risk.scenarios.is_convex:
                continue
            before, after = centre.losses[term], new.losses[term]
            for side, sign in enumerate((1.0, -1.0)):
                if risk.conditional and sign < 0:
                    worst, shares = risk.band(before, 0.0)
                    modelled = float(before.modelled(after, sign)[worst] @ shares)
                else:
                    modelled = risk.window(before, sign, centre.gamma[term]).value(before, after)
                gaps[side, term] = max(modelled - sign * new.values[term], 0.0)
        return gaps[0], gaps[1]

    def drift(self, point: Vector, sample: Sample) -> tuple[Vector, Vector]:
        """VaR less its approximation at this point, plus a margin for rounding on both sides. A
        bound for all points would be too large to use on samples."""
        parts = np.abs(sample.values) + sample.slopes.magnitudes.along(np.abs(point))
        parts += self._typical_change(np.abs(point))
        parts *= [not risk.has_own_margins for risk in self.risks]
        margin = MARGIN * parts * (self._widest > 0) * (not self._context.standalone)
        if not sample.gamma.any():
            return margin, margin
        gap = self.evaluate(point, 0 * sample.gamma).values - sample.values
        return np.maximum(gap, 0.0) + margin, margin

    def change(self, sample: Sample, radius: Vector) -> Vector:
        """The tangent's change, or that of a typical loss where the tangent is flat."""
        own = sample.slopes.largest(radius)
        return own if own.all() else np.where(own > 0, own, self._typical_change(radius))

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """Each term's change, with a kink wherever scenarios tie at an end of its band."""
        assert isinstance(sample, RiskSample)
        if not expansion.local.kinks:
            return expansion.of(sample.slopes)
        changes = []
        for term, (risk, losses) in enumerate(zip(self.risks, sample.losses, strict=True)):
            if expansion.idle[self._slots[term]]:
                changes.append(Affine.constants(0.0))
                continue
            gamma = sample.gamma[term]
            tail = 1 - risk.level
            ties = Ties(expansion, losses, tail)
            if gamma:
                wider = Ties(expansion, losses, tail + gamma)
                changes.append((wider.tail_sum() - ties.tail_sum()) * (1 / gamma))
            elif risk.conditional and tail > risk.scenarios.slack:
                changes.append(ties.tail_sum() * (1 / tail))
            else:
                changes.append(ties.quantile(OWN_MARGIN * risk.has_own_margins))
        return Affine.stack(changes)

    def selected(self, sample: Sample, blur: Vector) -> Indices:
        """The slots of the scenarios that tie with the VaR, and for CVaR also of those above it."""
        assert isinstance(sample, RiskSample)
        found = []
        for risk, losses in zip(self.risks, sample.losses, strict=True):
            quantile = losses.values[losses.band(1.0, 1 - risk.level, 0.0)[0][0]]
            highest = np.inf if risk.conditional else quantile
            found.append(losses.inputs_between(quantile, highest, blur))
        return np.concatenate(found)

    def search(self, explorer: Explorer) -> None:
        """Look for better scenarios to give up, on each side of a VaR that the models use."""
        used = [(side, self.risks[side[0]]) for side in self._writer.sides]
        quantiles = [(side, risk) for side, risk in used if not risk.conditional]
        tails = {side: risk.tail(side[1]) for side, risk in quantiles}
        # Where no scenario may be given up, there is no set to choose.
        if any(tails[side] + r.scenarios.slack >= r.scenarios.least for side, r in quantiles):
            ScenarioSearch(self, self._writer, explorer, tails).run()

    def _typical_change(self, radius: Vector) -> Vector:
        return np.array([risk.scenarios.typical_change(radius) for risk in self.risks])
