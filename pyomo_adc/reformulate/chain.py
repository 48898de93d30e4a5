"""The reformulations of one solve, in order."""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.statement import Statement
from pyomo_adc.reformulate.chances import ChanceConstraints
from pyomo_adc.reformulate.defined_variables import DefinedVariables
from pyomo_adc.reformulate.domain_bounds import DomainBounds
from pyomo_adc.reformulate.followers import FollowerConditions
from pyomo_adc.reformulate.groups import ScenarioGroups
from pyomo_adc.reformulate.reformulation import Prices, Reformulation
from pyomo_adc.reformulate.special_sets import SpecialSets

COMMON = (SpecialSets, DomainBounds, ChanceConstraints, FollowerConditions)
#: By method. The paper's keeps the user's own variables and rows.
CHAINS: dict[str, tuple[type[Reformulation], ...]] = {
    "accelerated": (*COMMON, DefinedVariables, ScenarioGroups),
    "plain": COMMON,
    "exact": (SpecialSets, ChanceConstraints, FollowerConditions),
    "majorize": (FollowerConditions,),
}


def rewrite(statement: Statement, method: str) -> list[Reformulation]:
    """Apply, in place, the reformulations that the terms require and then those of `method`.
    Returns the ones that accepted the statement."""
    statement.method = method
    applied = []
    for reformulation in (*statement.required, *(kind() for kind in CHAINS[method])):
        if reformulation.accepts(statement):
            reformulation.apply(statement)
            applied.append(reformulation)
    return applied


class Chain:
    """The reformulations of one solve. It rewrites the statement in place, holds the `problem` to
    solve, and maps that problem's multipliers back."""

    def __init__(self, statement: Statement, method: str) -> None:
        #: The slots of the variables as they were read.
        self.variables = np.array(list(statement.variables), dtype=np.intp)
        self._height = len(statement.rows)
        self.applied = rewrite(statement, method)
        self.problem = statement.problem()

    def invert(self, prices: Prices, values: Vector) -> Prices:
        """The multipliers and reduced costs of the statement as it was read, by row and by
        variable, from those of the rewritten problem at the slot `values`."""
        prices = Prices(prices.rows.copy(), prices.slots.copy())
        for reformulation in reversed(self.applied):
            reformulation.invert(prices, values)
        return Prices(prices.rows[: self._height], prices.slots[self.variables])
