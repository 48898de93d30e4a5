"""What the integer families share: their truth comes from trying every choice of the integers."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

from ..limits import EXACT_GAIN
from ..mixed import Mixed
from ..writer import Writer
from .instance import Instance


class Enumerated(Instance):
    """A `Mixed` program whose integers come first. Its rest is solved without big-Ms."""

    gain = EXACT_GAIN
    is_best_exact = True
    may_use_default_gap = True
    constant_size = 0.0
    # An origin is multiplied by big-Ms and penalties, and rounding then changes the answer.
    unfaithful_topics = ("origins",)
    program: Mixed
    #: The initial value of every outer variable.
    start: float | None = None

    def choices(self) -> Iterable[tuple[int, ...]]:
        """Values of the integers, among which are all the feasible ones."""
        ends = (self.program.variables[j].ends() for j in self.program.integers())
        return itertools.product(*(range(int(lower), int(upper) + 1) for lower, upper in ends))

    def completed(self, whole: np.ndarray) -> np.ndarray | None:
        """The best point with these integers, or `None` if there is none."""
        raise NotImplementedError

    @cached_property
    def optimum(self) -> np.ndarray | None:
        points = (self.completed(np.array(whole, dtype=float)) for whole in self.choices())
        feasible = (point for point in points if point is not None)
        return min(feasible, key=self.objective, default=None)

    def status(self) -> str | None:
        return "infeasible" if self.optimum is None else None

    def best(self) -> float:
        return inf if self.optimum is None else self.objective(self.optimum)

    def nearby(self, point: np.ndarray) -> float:
        """The optimum with the point's integers fixed."""
        completed = self.completed(point[self.program.integers()])
        return inf if completed is None else self.objective(completed)

    def integer_fault(self, point: np.ndarray) -> str:
        return self.program.integer_fault(point)

    def write(self, writer: Writer) -> tuple[Any, list[Any]]:
        plain: dict[int, Any] = {}
        cost = write_block(writer, self.program, None, plain, self.start)
        if self.program.block_weights:
            writer.block.inner = adc.OptimalValue(range(len(self.program.block_weights)))
        for block, weight in enumerate(self.program.block_weights):
            inner = writer.inner(writer.block.inner[block])
            inner.minimize_inner(self.cost_unit * write_block(inner, self.program, block, plain))
            cost += weight / self.cost_unit * writer.block.inner[block].expr
        return cost, [plain[j] for j in sorted(plain)]


def write_block(
    writer: Writer,
    program: Mixed,
    block: int | None,
    plain: dict[int, Any],
    start: float | None = None,
) -> Any:
    """Write one block's variables and rows, add the former to `plain`, and return its cost."""
    own = {j: variable for j, variable in enumerate(program.variables) if variable.block == block}
    declared = writer.variables(
        len(own),
        [variable.lower for variable in own.values()],
        [variable.upper for variable in own.values()],
        start,
        size=[variable.size for variable in own.values()],
        is_whole=[variable.is_whole for variable in own.values()],
        fixed=[variable.fixed for variable in own.values()],
    )
    plain.update(zip(own, declared, strict=True))
    for limit in program.limits:
        if limit.block == block:
            powers = [plain[j] ** limit.power for j in limit.weights]
            body = writer.dot(list(limit.weights.values()), powers)
            writer.row(body, limit.lower, limit.upper, limit.size)
    return (
        writer.dot([variable.price for variable in own.values()], declared)
        + writer.dot([variable.square for variable in own.values()], [v**2 for v in declared])
        + sum(pyo.exp(own[j].growth * plain[j]) for j in own if own[j].growth)
    )
