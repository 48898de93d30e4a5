"""What a reformulation is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.statement import Statement


class Prices(NamedTuple):
    """The dual solution: the rows' multipliers and the variables' reduced costs."""

    rows: Vector  # multipliers
    slots: Vector  # the Lagrangian's derivative without bounds, by the slots of variables


class Reformulation(ABC):
    """One use of a rewriting. Values need no inverse, since every slot keeps its meaning."""

    @abstractmethod
    def accepts(self, statement: Statement) -> bool:
        """Whether it may have something to do."""

    @abstractmethod
    def apply(self, statement: Statement) -> None:
        """Rewrite the statement in place."""

    def invert(self, prices: Prices, values: Vector) -> None:  # noqa: B027
        """Turn the rewritten statement's prices into those of the statement before, in place."""
