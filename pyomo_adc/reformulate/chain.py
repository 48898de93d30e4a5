"""The reformulations of one solve, in order."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.problem import Problem, Role
from pyomo_adc.graph.statement import Statement, Variable
from pyomo_adc.reformulate.chances import ChanceConstraints
from pyomo_adc.reformulate.defined_variables import DefinedVariables
from pyomo_adc.reformulate.domain_bounds import DomainBounds
from pyomo_adc.reformulate.followers import FollowerConditions
from pyomo_adc.reformulate.groups import ScenarioGroups
from pyomo_adc.reformulate.reformulation import Prices, Reformulation
from pyomo_adc.reformulate.special_sets import SpecialSets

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
        self._release_stand_ins(prices)
        return Prices(prices.rows[: len(self._given.rows)], prices.slots[self.variables])

    def _release_stand_ins(self, prices: Prices) -> None:
        """Pass each stand-in's reduced cost on to the variables of its sum, in place.

        Their bounds imply its own, so a solver may share a multiplier among them in any way. A
        bound that `DomainBounds` has moved is not implied, and keeps its multiplier.
        """
        for slot, read, at, body in reversed(_linear_stand_ins(self._given)):
            cost = prices.slots[slot]
            solved = self.statement.variables.get(slot, read)
            if solved.lower == read.lower if cost > 0 else solved.upper == read.upper:
                prices.rows[at] -= cost
                prices.slots[list(body.linear)] -= cost * np.array(list(body.linear.values()))


def _linear_stand_ins(statement: Statement) -> list[tuple[int, Variable, int, Form]]:
    """For each variable `t` that the reader has tied to a linear sum: its slot, the variable, and
    the number and the body of its row `t - sum == 0`. The two share their name."""
    variables = statement.variables
    found = []
    for at, (body, role, name, _) in enumerate(statement.rows):
        slot = next(iter(body.linear), -1)
        is_tied = role is Role.EQUALITY and slot in variables and variables[slot].name is name
        if is_tied and not variables[slot].is_hidden and body.linear.keys() <= variables.keys():
            found.append((slot, variables[slot], at, body))
    return found
