"""VaR and CVaR of scenario losses.

The approximation of VaR at `gamma` is the mean of the quantiles over `[level - gamma, level]`,
the paper's difference of two CVaRs (7). It lies below VaR and is exact for small `gamma`. At zero
the upper model is the largest loss outside the centre's worst `1 - level`, which touches VaR.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES, Affine, Indices, Vector
from pyomo_adc.convex.solution import Solution
from pyomo_adc.families.risk.scenarios import Losses, Scenarios
from pyomo_adc.families.risk.search import Search, Side
from pyomo_adc.families.risk.window import Rows, Window
from pyomo_adc.graph.family import Context, Evaluator, Family, Sample, tangent_gap
from pyomo_adc.graph.surrogate import Surrogate

MARGIN = 1e-8  # relative to the size of the loss at the limit


class Risk(NamedTuple):
    scenarios: Scenarios
    level: float
    conditional: bool

    def tail(self, sign: float) -> float:
        """The probability that may lie beyond the VaR, above it or below it."""
        return 1 - self.level if sign > 0 else self.level - 2 * self.scenarios.slack

    def band(self, losses: Losses, gamma: float) -> tuple[Indices, Vector]:
        if self.conditional:
            return losses.band(1.0, 0.0, 1 - self.level)
        return losses.band(1.0, 1 - self.level, gamma)

    def window(self, losses: Losses, sign: float, gamma: float) -> Window:
        if self.conditional:
            return Window.without(losses, sign, NO_INDICES, 1 - self.level)
        if not gamma:
            return Window.without(losses, sign, losses.beyond(sign, self.tail(sign)), 0.0)
        mass = 1 - self.level if sign > 0 else self.level - gamma
        if mass <= self.scenarios.slack:
            return Window.without(losses, sign, NO_INDICES, gamma)
        dropped, shares = losses.band(sign, 0.0, mass)
        return Window(sign, dropped, shares * mass, gamma, paper=True)


class Risks(Family):
    noun = "risk measure"

    def __init__(self, items: Sequence[Risk], slots: Indices, names: Sequence[Any]) -> None:
        super().__init__(
            [r._replace(scenarios=r.scenarios.canonical()) for r in items], slots, names
        )

    def evidence(self) -> Affine:
        sets = [risk.scenarios for risk in self.items]
        return Affine.stack(
            [Affine.matrix(s.typical[None], s.slots, s.typical_constant) for s in sets]
        )

    def open(self, context: Context) -> Evaluator:
        return RiskEvaluator(self, context)


@dataclass
class RiskSample(Sample):
    losses: list[Losses]


class RiskEvaluator(Evaluator):
    def __init__(self, family: Risks, context: Context) -> None:
        self.risks: Sequence[Risk] = family.items
        self._names, self._context = family.names, context
        #: Windows that a search wants in place of the majorizers.
        self.plan: dict[Side, Window] = {}
        #: The rows last written for each term and sign in use.
        self.rows: dict[Side, Rows] = {}
        self._planned: dict[Side, Window | None] = {}

    def own_gamma(self, gamma: Vector) -> Vector:
        widest = [
            0.0 if r.conditional or self._context.accelerated else r.level for r in self.risks
        ]
        return np.minimum(gamma, widest)

    def evaluate(self, point: Vector, gamma: Vector) -> RiskSample:
        losses = [risk.scenarios.at(point) for risk in self.risks]
        values, slopes = np.empty(len(losses)), []
        for term, (risk, own) in enumerate(zip(self.risks, losses, strict=True)):
            scenarios, shares = risk.band(own, gamma[term])
            values[term] = (
                own.values[scenarios] @ shares if np.isfinite(own.values).all() else np.nan
            )
            slopes.append(risk.scenarios.weighted(own.active(scenarios), shares))
        tangents = Affine.stack(slopes)
        tangents.constant = np.zeros(len(losses))
        return RiskSample(values, tangents, gamma, losses)

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        for at, term in enumerate(which.tolist()):
            self._write(model, sample, (term, 1.0), Affine.of(bound.columns[[at]]))

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        for at, term in enumerate(which.tolist()):
            negated = Affine.of(bound.columns[[at]], -1.0)
            if self.risks[term].conditional:
                tangent = model.above(-model.tangent(sample, which[[at]]))
                model.program.nonpositive(model.key(f"tangent{term}"), tangent - negated)
            else:
                self._write(model, sample, (term, -1.0), negated)

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        assert isinstance(centre, RiskSample)
        assert isinstance(new, RiskSample)
        gaps = np.zeros((2, len(self.risks)))
        gaps[1] = np.abs(tangent_gap(centre, new, step))
        for term, risk in enumerate(self.risks):
            for side, sign in enumerate(() if risk.conditional else (1.0, -1.0)):
                window = risk.window(centre.losses[term], sign, centre.gamma[term])
                modelled = window.value(centre.losses[term], new.losses[term])
                gaps[side, term] = max(modelled - sign * new.values[term], 0.0)
        return gaps[0], gaps[1]

    def smoothness(self, sample: Sample) -> Vector:
        return 1 / np.where(sample.gamma > 0, sample.gamma, np.inf)

    def drift(self, point: Vector, sample: Sample) -> tuple[Vector, float]:
        """The gap at this point. A bound for all points is too large to use on samples."""
        return np.maximum(self.evaluate(point, 0 * sample.gamma).values - sample.values, 0.0), 0.0

    def margin(self, point: Vector, sample: Sample) -> Vector:
        sizes = np.abs(sample.values) + sample.slopes.largest(np.abs(point))
        return MARGIN * sizes * [not risk.conditional for risk in self.risks]

    def spread(self, sample: Sample, reach: Vector) -> Vector:
        sets = [risk.scenarios for risk in self.risks]
        return np.array([(s.typical * reach[s.slots]).max(initial=0.0) for s in sets])

    def refine(self, model: Surrogate, solution: Solution, new: Sample | None) -> bool:
        losses = new.losses if isinstance(new, RiskSample) else [None] * len(self.risks)
        written = [(side, rows) for side, rows in self.rows.items() if rows.model is model]
        return sum(rows.refine(solution, losses[term]) for (term, _), rows in written) > 0

    def search(self, probe: Any) -> None:
        if any(not self.risks[term].conditional for term, _ in self.rows):
            try:
                Search(self, probe).run()
            finally:
                self.plan = {}

    def explain(self, sample: Sample, term: int) -> str:
        return f"a loss of '{self._names[term]}' has no finite value"

    def _write(self, model: Surrogate, sample: Sample, side: Side, bound: Affine) -> None:
        assert isinstance(sample, RiskSample)
        (term, sign), rows, planned = side, self.rows.get(side), self.plan.get(side)
        risk, losses = self.risks[term], sample.losses[term]
        if rows is None or rows.losses is not losses or self._planned[side] is not planned:
            window = planned or risk.window(losses, sign, sample.gamma[term])
            known = NO_INDICES if rows is None or rows.window.width else rows.binding
            rows = self.rows[side] = Rows(window, losses, self._context.standalone, known)
            self._planned[side] = planned
        reach = (risk.scenarios.typical * model.reach[risk.scenarios.slots]).max(initial=0.0)
        rows.write(model, model.key(f"{term}{sign:+.0f}"), bound, float(reach))
