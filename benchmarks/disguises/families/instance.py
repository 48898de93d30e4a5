"""What every family supplies."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..writer import Writer


class Instance:
    """A random minimisation in plain units. Only `write` may use Pyomo or the package.

    The checks default to those of `program`, a `Linear` or a `Smooth`.
    """

    #: "infeasible" or "unbounded" if it is so by construction.
    status: str | None = None
    program: Any

    def write(self, writer: Writer) -> tuple[Any, list[Any]]:
        """Declare the variables and rows. Return the cost and the expressions of the point."""
        raise NotImplementedError

    def objective(self, point: np.ndarray) -> float:
        return self.program.objective(point)

    def violation(self, point: np.ndarray) -> float:
        return self.program.violation(point)

    def nearby(self, point: np.ndarray) -> float:
        """The least value that a short descent from the point reaches."""
        return self.program.nearby(point)

    def best(self) -> float:
        """A value that some feasible point attains, and the global one wherever it is known."""
        return self.program.best()
