"""The domain of `log(a x + b)` or of a power, in one variable, is a bound on it."""

from __future__ import annotations

from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import ALWAYS_TRUE, Statement
from pyomo_adc.reformulate.reformulation import Reformulation


class DomainBounds(Reformulation):
    """A domain `a x + b >= 0` in one variable becomes a bound at `-b / a`. Bounds hold exactly at
    every iterate, where a row holds only to a solver's accuracy."""

    def accepts(self, statement: Statement) -> bool:
        return bool(statement.builder.domains)

    def apply(self, statement: Statement) -> None:
        for at, row in enumerate(statement.rows):
            if row.role is not Role.DOMAIN or len(row.body.linear) != 1:
                continue
            ((slot, weight),) = row.body.linear.items()
            variable = statement.variables.get(slot)
            if variable is None or not weight:
                continue
            edge = -row.body.constant / weight + 0.0  # the sum turns -0.0 into 0.0
            if variable.lower <= edge <= variable.upper:
                if weight > 0:
                    statement.variables[slot] = variable._replace(upper=edge)
                else:
                    statement.variables[slot] = variable._replace(lower=edge)
                statement.rows[at] = ALWAYS_TRUE
