"""Solving a program for certain: choose a back end, check its answer, and try again."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_adc.convex.clarabel_backend import Clarabel
from pyomo_adc.convex.conditioning import Conditioned
from pyomo_adc.convex.folding import Folded
from pyomo_adc.convex.highs_backend import Highs
from pyomo_adc.convex.ipopt_backend import Ipopt
from pyomo_adc.convex.program import LINEAR_KINDS, Kind, Program
from pyomo_adc.convex.solution import Backend, Solution, Status
from pyomo_adc.errors import ModelError, TimeLimit
from pyomo_adc.watch import Watch

WRONG = 1e-5  # a residual past this, relative to the conditioned row, is no rounding error
CAUTIOUS = {"equilibrate_enable": False, "max_step_fraction": 0.9, "max_iter": 400}


class Subsolver:
    """With a `backend`, that one solves every program; otherwise the embedded ones do."""

    def __init__(self, backend: Backend | None = None, watch: Watch | None = None) -> None:
        self.backend = backend
        self._watch = watch or Watch()
        self._clarabel = Clarabel()
        self.is_linear = backend is not None and not backend.takes({Kind.LINEAR}, True)

    def require(self, program: Program) -> None:
        """Refuse a back end that cannot take programs like this one."""
        folded = Folded(program).program
        backend, quadratic = next(self._backends(folded)), bool(len(folded.squares))
        if backend.takes(folded.kinds, quadratic):
            return
        held = sorted(f"{kind.value} rows" for kind in folded.kinds - LINEAR_KINDS)
        raise ModelError(
            f"The subsolver '{backend.name}' cannot take this model's subproblems, which have "
            f"{' and '.join(held or ['a quadratic cost'])}. Leave `subsolver` out, to use "
            "Clarabel, or give 'cyipopt' or 'ipopt'."
        )

    def solve(self, program: Program) -> Solution:
        """A checked point; or infeasible or unbounded, if two attempts say so; or a failure."""
        if not program.width:
            return Solution(Status.OPTIMAL)
        folded = Folded(program)
        conditioned = Conditioned(folded.program)
        failures: list[Solution] = []
        for backend, scaled in self._attempts(folded.program):
            solution = self._try(backend, conditioned.program if scaled else folded.program)
            if solution.has_point:
                return folded.restore(conditioned.restore(solution) if scaled else solution)
            if solution.status is not Status.FAILED and any(
                earlier.status is solution.status for earlier in failures
            ):
                return solution
            failures.append(solution)
        return Solution(Status.FAILED, message=failures[0].message)

    def second_opinion(self, program: Program) -> Solution | None:
        """The embedded solvers' answer, to check an outside one before a success is claimed."""
        if self.backend is None or Kind.SMOOTH in program.kinds:
            return None
        return Subsolver(None, self._watch).solve(program)

    @cached_property
    def _highs(self) -> Highs:
        return Highs()

    def _backends(self, program: Program) -> Iterator[Backend]:
        if self.backend is None and Kind.SMOOTH in program.kinds:
            self.backend = Ipopt(needed_for="A smooth piece that no cone covers")
        if self.backend is not None:
            yield self.backend
            return
        if program.is_linear:
            yield self._highs
        yield self._clarabel
        if program.kinds <= LINEAR_KINDS and not program.is_linear:
            yield Highs()
        yield Clarabel(CAUTIOUS)

    def _attempts(self, program: Program) -> Iterator[tuple[Backend, bool]]:
        for scaled in (True, False):
            for backend in self._backends(program):
                yield backend, scaled

    def _try(self, backend: Backend, program: Program) -> Solution:
        self._watch.check()
        try:
            solution = backend.solve(program, self._watch.remaining)
        except (ModelError, TimeLimit, KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException as error:  # a panic in Clarabel is no Exception
            solution = Solution(Status.FAILED, message=f"{type(error).__name__}: {error}")
        if solution.has_point and not _holds(program, solution):
            solution = Solution(Status.FAILED, message="its point does not solve the subproblem")
        if not solution.has_point:
            self._watch.check()
            solution.message = f"{backend.name}: {solution.message}"
        return solution


def _holds(program: Program, solution: Solution) -> bool:
    point, columns = solution.point, program.columns
    if len(point) != program.width or not np.isfinite(point).all():
        return False
    sizes = np.maximum(np.abs(point), 1.0)
    if (np.maximum(columns.lower - point, point - columns.upper) > WRONG * sizes).any():
        return False
    for block in program.blocks:
        body = block.body(point)
        excess = np.abs(body) if block.kind is Kind.EQUAL else body
        if not excess.max() <= WRONG:
            allowed = 10 * WRONG * np.maximum(block.linear.largest(sizes), 1.0)
            if block.kind is Kind.POWER:  # a root magnifies a rounding error in its argument
                allowed = allowed ** np.minimum(np.abs(block.exponents), 1.0)
            if not (excess <= allowed).all():
                return False
    if solution.bound is None:
        return True
    size = max(program.cost.largest(sizes)[0], abs(solution.bound), 1.0)
    return abs(program.objective(point) - solution.bound) <= WRONG * size
