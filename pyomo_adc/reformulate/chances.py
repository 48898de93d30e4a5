"""A limit on one probability is a limit on a quantile, which has a slope where the count has none.

    P(loss <= 0) >= p   is   VaR_p(loss) <= 0,      P(loss <= 0) <= p   is   VaR_p+(loss) > 0.

In any other inequality a probability's ramps are moved to the safe side of its steps.
"""

from __future__ import annotations

import math
import sys
from statistics import NormalDist

from pyomo_adc.convex.affine import Vector
from pyomo_adc.families.risk.chance import Chances
from pyomo_adc.families.risk.family import Risks
from pyomo_adc.families.risk.measure import Risk
from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.form import Form, add, stack
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import ALWAYS_TRUE, Row, Statement
from pyomo_adc.reformulate.reformulation import Prices, Reformulation

#: An upper limit on a probability is raised by this many slacks, more than VaR itself forgives.
PAST_THE_SLACK = 3
SCORE_TOLERANCE = 1e-4  # deviations, by which a normal probability changes by at most 4e-5


class ChanceConstraints(Reformulation):
    """`P(loss <= 0) >= p` becomes `VaR_p(loss) <= 0`, and an upper limit likewise. Any other
    inequality with a probability on scenarios gets ramps that err on its safe side."""

    def __init__(self) -> None:
        #: By row: the new row's change per unit of the old one's, as a function of slots.
        self._rates: dict[int, Form] = {}

    def accepts(self, statement: Statement) -> bool:
        builder = statement.builder
        return bool(builder.normals) or any(node.family is Chances for node in builder.nodes)

    def apply(self, statement: Statement) -> None:
        builder = statement.builder
        for at, row in enumerate(statement.rows):
            if row.role is not Role.INEQUALITY:
                continue
            entries = [(slot, weight) for slot, weight in row.body.linear.items() if weight]
            slot, weight = entries[0] if len(entries) == 1 else (None, 0.0)
            if slot in builder.normals:
                statement.rows[at] = self._normal(statement, at, row, slot, weight)
            elif slot is not None and builder.nodes[slot].family is Chances:
                statement.rows[at] = self._counted(builder, at, row, slot, weight)
            elif any(builder.nodes[slot].family is Chances for slot, _ in entries):
                parts = [_safe(builder, slot, weight) for slot, weight in entries]
                statement.rows[at] = row._replace(body=add([Form(row.body.constant), *parts]))

    def invert(self, prices: Prices, values: Vector) -> None:
        """Turn each multiplier per unit of the quantile into one per unit of the old row."""
        for at, rate in self._rates.items():
            prices.rows[at] *= stack([rate])(values)[0]

    def _normal(self, statement: Statement, at: int, row: Row, slot: int, weight: float) -> Row:
        """`P(loss <= 0) >= p` for a normal loss, as `mean + z_p * deviation <= 0`. An upper limit
        has the opposite sign.

        With no deviation the probability jumps, and any miss of that row is a large one. So a guard
        holds the score to within a tolerance, and an upper limit strictly.
        """
        level = -row.body.constant / weight
        if not 0 < level < 1:
            return row
        excess, deviation = statement.builder.normals[slot]
        quantile = NormalDist().inv_cdf(level)
        self._rates[at] = deviation.scaled(1 / (abs(weight) * NormalDist().pdf(quantile)))
        body = add([excess, deviation.scaled(quantile)]).scaled(-1.0 if weight > 0 else 1.0)
        strictly = Form(math.ulp(body.constant) * (weight > 0))
        guard = add([body, deviation.scaled(-SCORE_TOLERANCE), strictly])
        statement.guards.append(row._replace(body=guard))
        return row._replace(body=body, leeway=0.0)

    def _counted(self, builder: Builder, at: int, row: Row, slot: int, weight: float) -> Row:
        """A limit on a probability on scenarios, as a limit on VaR. The node in `slot` is minus the
        probability. A limit that always holds, or never does, becomes a constant row."""
        node = builder.nodes[slot]
        scenarios = node.item.scenarios
        level = row.body.constant / weight
        self._rates[at] = Form()  # a count has no slope
        if weight < 0:
            level += PAST_THE_SLACK * scenarios.slack
        if not scenarios.slack < level <= 1 + scenarios.slack:
            holds = (level > 1) == (weight < 0)
            return ALWAYS_TRUE if holds else row._replace(body=Form(1.0))
        risk = Risk(scenarios, min(level, 1.0), False, is_counted=True)
        quantile = builder.term(Risks, risk, node.name, node.inputs)
        body = quantile if weight > 0 else add([quantile.scaled(-1.0), Form(sys.float_info.min)])
        return Row(body, Role.COUNT, row.name)


def _safe(builder: Builder, slot: int, weight: float) -> Form:
    """`weight` times the slot; for a probability, with ramps that never understate that."""
    node = builder.nodes[slot]
    if node.family is not Chances:
        return Form(0.0, {slot: weight})
    item = node.item._replace(shift=float(weight > 0))
    shifted = builder.term(Chances, item, node.name, node.inputs, interval=node.interval)
    return shifted.scaled(weight)
