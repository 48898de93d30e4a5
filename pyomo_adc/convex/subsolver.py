"""Solving a program for certain: choose a back end, check its answer, and try again."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_adc.convex.clarabel_backend import CLARABELS_OWN_ACCURACY, Clarabel
from pyomo_adc.convex.conditioning import Conditioned
from pyomo_adc.convex.folding import Folded
from pyomo_adc.convex.highs_backend import Highs
from pyomo_adc.convex.ipopt_backend import Ipopt
from pyomo_adc.convex.long_squares import with_short_squares
from pyomo_adc.convex.program import LINEAR_KINDS, Kind, Program
from pyomo_adc.convex.solution import Backend, Solution, Status
from pyomo_adc.errors import ModelError, TimeLimit
from pyomo_adc.signals import is_from_a_handler
from pyomo_adc.watch import Watch

WRONG = 1e-5  # a residual past this, relative to the conditioned row, is no rounding error
ROW_LEEWAY = 10  # a row adds up the errors of several terms
CLEARLY = 1e-3  # of the conditioned cost: far more than any solver's tolerance
#: An LP with more rows, and more entries in each, needs thousands of pivots on a dense basis. An
#: interior-point method is then several times faster.
TALL = 1500
FULL_ROW = 8
CAUTIOUS = {"equilibrate_enable": False, "max_step_fraction": 0.9, "max_iter": 400}
# A first attempt often fails only in its last iterations, while it tries for two more digits.
CAUTIOUS |= dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), CLARABELS_OWN_ACCURACY)


class Subsolver:
    """It conditions a program, solves it and checks the answer.

    With a `backend`, that one solves every program. Otherwise the embedded ones are tried in turn.
    """

    def __init__(self, backend: Backend | None = None, watch: Watch | None = None) -> None:
        self.backend = backend
        self._watch = watch or Watch()
        self._clarabel = Clarabel()
        self.is_outside = backend is not None
        self.is_linear = backend is not None and not backend.takes({Kind.LINEAR}, True)

    def require(self, program: Program) -> None:
        """Refuse a back end that cannot take programs like this one."""
        folded = Folded(program).program
        backend = next(self._backends(folded))
        quadratic = bool(len(folded.squares))
        if backend.takes(folded.kinds, quadratic):
            return
        held = sorted(f"{kind.value} constraints" for kind in folded.kinds - LINEAR_KINDS)
        raise ModelError(
            f"The subsolver '{backend.name}' cannot take this model's subproblems, which have "
            f"{' and '.join(held or ['a quadratic cost'])}. Leave `subsolver` out, to use "
            "Clarabel, or give 'cyipopt' or 'ipopt'."
        )

    def attempts(self, program: Program) -> Iterator[Solution]:
        """Yield the result of each call of a solver. Nothing is solved until it is asked for.

        The last result has a checked point, or is the second to say infeasible or unbounded, or
        comes when no back end is left.
        """
        if not program.width:
            yield Solution(Status.OPTIMAL)
            return
        folded = Folded(program)
        conditioned = Conditioned(folded.program)
        short = with_short_squares(conditioned.program)
        failures: list[Solution] = []
        for backend in self._backends(folded.program):
            solution = self._try(backend, short)
            if solution.has_point:
                solution.point = solution.point[: conditioned.program.width]
                for block in short.blocks[len(conditioned.program.blocks) :]:
                    solution.multipliers.pop(block, None)
                yield folded.restore(conditioned.restore(solution))
                return
            claimed = any(earlier.status is solution.status for earlier in failures)
            failures.append(solution)
            yield solution if solution.status is not Status.FAILED else failures[0]
            if claimed and solution.status is not Status.FAILED:
                return

    def solve(self, program: Program) -> Solution:
        """The last of the attempts."""
        return deque(self.attempts(program), maxlen=1)[0]

    def is_refuted(self, program: Program, solution: Solution) -> bool:
        """Whether an embedded solver finds a clearly better point than an outside one did."""
        if not self.is_outside or Kind.SMOOTH in program.kinds:
            return False
        other = Subsolver(None, self._watch).solve(program)
        if not other.has_point:
            return False
        excess = program.objective(solution.point) - program.objective(other.point)
        return excess > CLEARLY * Conditioned(Folded(program).program).cost_size

    @cached_property
    def _highs(self) -> Highs:
        return Highs()

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(needed_for="A smooth piece that no cone covers")

    def _backends(self, program: Program) -> Iterator[Backend]:
        """The back ends to try on this program, the most promising first."""
        if self.backend is not None or Kind.SMOOTH in program.kinds:
            yield self.backend or self._ipopt
            return
        is_tall = _is_tall(program)
        by_simplex = program.is_linear and not is_tall
        if by_simplex:
            yield self._highs
        yield self._clarabel
        yield Clarabel(CAUTIOUS)
        if program.is_linear and is_tall:
            yield self._highs

    def _try(self, backend: Backend, program: Program) -> Solution:
        """Call one back end. A point that does not pass the check is a failure."""
        self._watch.check()
        solution = guarded(backend, program, self._watch.remaining)
        if solution.has_point and not _holds(program, solution):
            solution = Solution(Status.FAILED, message="its point does not solve the subproblem")
        if not solution.has_point:
            self._watch.check()
            solution.message = f"{backend.name}: {solution.message}"
        return solution


def guarded(backend: Backend, program: Program, seconds: float) -> Solution:
    """Call a back end, and turn any exception of the solver's own into a failed solution."""
    try:
        return backend.solve(program, seconds)
    except (ModelError, TimeLimit, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in Clarabel is no Exception
        if is_from_a_handler(error):
            raise
        return Solution(Status.FAILED, message=f"{type(error).__name__}: {error}")


def _is_tall(program: Program) -> bool:
    """Whether it has so many full rows that an interior-point method beats the simplex method."""
    height = sum(map(len, program.blocks))
    return height > TALL and program.entries > FULL_ROW * height


def _holds(program: Program, solution: Solution) -> bool:
    """Whether the point meets the bounds and the rows, and has the objective that the solver
    states."""
    point = solution.point
    columns = program.columns
    if len(point) != program.width or not np.isfinite(point).all():
        return False
    sizes = np.maximum(np.abs(point), 1.0)
    if (np.maximum(columns.lower - point, point - columns.upper) > WRONG * sizes).any():
        return False
    for block in program.blocks:
        body = block.body(point)
        excess = np.abs(body) if block.kind is Kind.EQUAL else body
        if not excess.max() <= WRONG:
            allowed = ROW_LEEWAY * WRONG * np.maximum(block.linear.largest(sizes), 1.0)
            if block.kind is Kind.POWER:  # a root magnifies a rounding error in its argument
                allowed = allowed ** np.minimum(np.abs(block.exponents), 1.0)
            elif block.kind is Kind.MEAN:
                allowed = allowed ** np.minimum(block.exponents, 1 - block.exponents)
            if not (excess <= allowed).all():
                return False
    if solution.bound is None:
        return True
    size = max(program.cost.largest(sizes)[0], abs(solution.bound), 1.0)
    return abs(program.objective(point) - solution.bound) <= WRONG * size
