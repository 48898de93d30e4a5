"""The reformulations of one solve, in order."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.statement import Statement
from pyomo_adc.reformulate.chances import ChanceConstraints
from pyomo_adc.reformulate.defined_variables import DefinedVariables
from pyomo_adc.reformulate.domain_bounds import DomainBounds
from pyomo_adc.reformulate.followers import FollowerConditions
from pyomo_adc.reformulate.groups import ScenarioGroups
from pyomo_adc.reformulate.reformulation import Prices, Reformulation
from pyomo_adc.reformulate.special_sets import SpecialSets
from pyomo_adc.reformulate.stand_ins import pass_on_costs

COMMON = (DomainBounds, ChanceConstraints, FollowerConditions)
#: By method. The paper's keeps the user's own variables and rows.
CHAINS: dict[str, tuple[type[Reformulation], ...]] = {
    "accelerated": (*COMMON, DefinedVariables, ScenarioGroups),
    "plain": COMMON,
    "exact": (ChanceConstraints, FollowerConditions),
    "guess": (ChanceConstraints, FollowerConditions),
    "majorize": (FollowerConditions,),
}


class Chain:
    """The reformulations for one method. It holds the rewritten `statement`, and maps multipliers
    back. The statement that it is given stays as it was."""

    def __init__(self, given: Statement, method: str) -> None:
        #: The slots of the variables as they were read.
        self.variables = np.array(list(given.variables), dtype=np.intp)
        self._given = given
        self.statement = statement = given.copy()
        statement.method = method
        # The sets come first, so that their binaries have the same slots in every chain.
        sets = [] if method == "majorize" else [SpecialSets()]
        self.applied: list[Reformulation] = []
        for reformulation in (*sets, *given.required, *(kind() for kind in CHAINS[method])):
            if reformulation.accepts(statement):
                reformulation.apply(statement)
                self.applied.append(reformulation)

    @cached_property
    def problem(self) -> Problem:
        """The rewritten statement as arrays."""
        return self.statement.problem()

    def invert(self, prices: Prices, values: Vector) -> Prices:
        """The multipliers and reduced costs of the statement as it was read, by row and by
        variable, from those of the rewritten problem at the slot `values`."""
        prices = Prices(prices.rows.copy(), prices.slots.copy())
        for reformulation in reversed(self.applied):
            reformulation.invert(prices, values)
        pass_on_costs(self._given, self.statement, prices, values)
        return Prices(prices.rows[: len(self._given.rows)], prices.slots[self.variables])
