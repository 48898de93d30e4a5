"""What every family supplies."""

from __future__ import annotations

from math import inf
from typing import Any

import numpy as np

from ..limits import GAIN
from ..writer import Writer


class Instance:
    """A random minimisation in plain units. Only `write` may use Pyomo or the package.

    The checks default to those of `program`, a `Linear`, a `Smooth` or a `Mixed`.
    """

    program: Any
    #: The model's objective is this many times the plain one.
    cost_unit = 1.0
    #: The topics of the disguises that would change the family's answers.
    unfaithful_topics: tuple[str, ...] = ()
    #: Whether a far bound or side could change the answer.
    has_rays = False
    #: Whether it is known to be convex, and so has no local optimum if it is unbounded.
    is_convex = False
    #: The share of the objective by which a value or a bound must be wrong to count.
    gain = GAIN
    #: Whether `best` is the global optimum, so that no point can be better.
    is_best_exact = False
    #: Whether `optimal` may rest on a bound though no `gap` was given.
    may_use_default_gap = False
    #: The most by which the cost's constant part can add to the divisor of a gap.
    constant_size = inf

    def status(self) -> str | None:
        """Either "infeasible" or "unbounded", if there is no optimum."""
        return None

    def write(self, writer: Writer) -> tuple[Any, list[Any]]:
        """Declare the variables and rows. Return the cost and the expressions of the point."""
        raise NotImplementedError

    def objective(self, point: np.ndarray) -> float:
        return self.program.objective(point)

    def violation(self, point: np.ndarray) -> float:
        return self.program.violation(point)

    def integer_fault(self, point: np.ndarray) -> str:
        """Why the point's integers are not exactly right; empty if they are."""
        return ""

    def nearby(self, point: np.ndarray) -> float:
        """The least value that a short descent from the point reaches."""
        return self.program.nearby(point)

    def best(self) -> float:
        """A value that some feasible point attains, and the global one wherever it is known."""
        return self.program.best()
