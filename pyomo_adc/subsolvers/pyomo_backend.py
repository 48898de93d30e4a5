"""Any Pyomo solver as the subsolver: of the legacy, APPSI or `contrib.solver` kind."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData

from pyomo_adc.convex.affine import NO_VALUES, Affine
from pyomo_adc.convex.clarabel_backend import Clarabel
from pyomo_adc.convex.full_rank import solve_at_full_rank
from pyomo_adc.convex.highs_backend import Highs
from pyomo_adc.convex.ipopt_backend import Ipopt
from pyomo_adc.convex.program import Kind, Program
from pyomo_adc.convex.solution import Backend, Solution, Status
from pyomo_adc.errors import ModelError
from pyomo_adc.milp.highs import Request, solve_by_highs
from pyomo_adc.subsolvers.rendering import Rendering
from pyomo_adc.subsolvers.solver_calls import SOLVED, STOPPED, Caller
from pyomo_adc.subsolvers.solver_objects import created, is_available, name_of, require, unoccupied
from pyomo_adc.subsolvers.solver_table import GAP_OPTIONS, GLOBAL, PyomoSolver, lineage, traits_of

#: Termination conditions of all three kinds, by name. Any other is a failure.
STATUSES = {
    **dict.fromkeys(SOLVED, Status.OPTIMAL),
    "feasible": Status.INACCURATE,
    **dict.fromkeys(("infeasible", "provenInfeasible", "locallyInfeasible"), Status.INFEASIBLE),
    "unbounded": Status.UNBOUNDED,
}
#: Conditions that may hide an infeasible or an unbounded program. Pyomo reports GLPK's
#: "infeasible" as `other`, and as `unbounded` when its presolve is off.
AMBIGUOUS = {"other", "unknown", "infeasibleOrUnbounded", "unbounded"}
#: A factor within a square, over the root of the largest cost. Squared, it is a solver's accuracy.
NEGLIGIBLE = 1e-4


def backend_for(subsolver: str | PyomoSolver | None, options: dict[str, Any]) -> Backend | None:
    """Return the back end that `subsolver` and `subsolver_options` ask for, or None for the
    embedded solvers."""
    if subsolver is None:
        if options:
            raise ValueError("subsolver_options needs a subsolver. Give one, such as 'clarabel'.")
        return None
    if isinstance(subsolver, str):
        if subsolver in ("cyipopt", "clarabel"):
            return Ipopt(options) if subsolver == "cyipopt" else Clarabel(options)
        return PyomoBackend(created(subsolver), subsolver, options)
    if isinstance(subsolver, type) or not callable(getattr(subsolver, "solve", None)):
        raise ValueError(f"subsolver is {subsolver!r}. Give a Pyomo solver or its name.")
    if any(name.endswith(".PyomoCyIpoptSolver") for name in lineage(subsolver)):
        return Ipopt(subsolver.config.options.value() | options)
    name = name_of(subsolver)
    require(subsolver, name)
    return PyomoBackend(unoccupied(subsolver), name, options)


def global_solver(
    given: Backend | None, program: Program, gap: float, nodes: int | None = None
) -> PyomoBackend | None:
    """Choose the solver of an exact model: the user's subsolver if it can, else the embedded HiGHS
    for a MILP, for which None stands, else SCIP with this limit on its nodes."""
    if isinstance(given, PyomoBackend) and given.solves_globally(program):
        return given.as_global(gap)
    if program.is_linear and not len(program.exclusions):
        return None
    scip = pyo.SolverFactory("scip_direct")
    if is_available(scip):
        limit = {} if nodes is None else {"limits/totalnodes": nodes}
        return PyomoBackend(scip, "scip_direct", limit).as_global(gap)
    fault = "has SOS sets, where no big-M could be proved" if program.is_linear else "is nonlinear"
    raise ModelError(
        f"The exact model {fault}, so HiGHS cannot take it. Install SCIP with "
        "`pip install pyscipopt`, or give a global solver as `subsolver`."
    )


class PyomoBackend:
    """A `Backend` that writes each program as a Pyomo model, and calls a Pyomo solver on that.

    One model serves the whole run, so a persistent interface sees only what changed.
    """

    def __init__(self, solver: PyomoSolver, name: str, options: dict[str, Any]) -> None:
        self.name = name
        self._traits = traits_of(solver)
        self._solver = solver
        self._options = options
        self._is_global = False
        self.takes_integers = self._traits.integers
        self.takes_sets = self._traits.special_sets
        model = pyo.ConcreteModel()
        self._rendering = Rendering(model, self._traits.smooth_norms)
        self._call = Caller(solver, self._traits, model, options)

    def takes(self, kinds: set[Kind], quadratic_cost: bool) -> bool:
        """Whether the solver takes rows of these kinds, and a quadratic cost if there is one."""
        return kinds <= self._traits.kinds and (self._traits.quadratic_cost or not quadratic_cost)

    def solves_globally(self, program: Program) -> bool:
        """Whether the solver can find the global optimum of this exact model."""
        has_sets = self.takes_sets or not len(program.exclusions)
        return has_sets and (
            self.takes_integers if program.is_linear else self._traits.engine in GLOBAL
        )

    def as_global(self, gap: float) -> PyomoBackend:
        """Return a twin for an exact model, which reports its bound. HiGHS and SCIP stop at `gap`,
        and other solvers at a gap of 0."""
        name = GAP_OPTIONS.get(self._traits.engine)
        # Its bound is needed in any case, and only HiGHS and SCIP state one reliably.
        wanted = gap if self._traits.engine in ("highs", "scip") else 0.0
        options = ({name: wanted} if name else {}) | self._options
        twin = PyomoBackend(unoccupied(self._solver), self.name, options)
        twin._is_global = True
        return twin

    def solve(self, program: Program, seconds: float) -> Solution:
        """Solve a program within `seconds`. A solver that may fail on redundant equalities gets it
        at full rank."""
        deadline = time.monotonic() + seconds
        program = _without_negligible_squares(program)
        if self._traits.needs_full_rank and not program.columns.integer.any():
            return solve_at_full_rank(program, lambda regular: self._solve(regular, deadline))
        return self._solve(program, deadline)

    def _solve(self, program: Program, deadline: float) -> Solution:
        """Call the solver once, and read its status, point, multipliers and bound."""
        self._rendering.show(program, {})
        is_integer = self._is_global or bool(program.columns.integer.any())
        condition, duals, bound = self._call(deadline - time.monotonic(), is_integer)
        if self._call.was_interrupted and not is_integer:
            raise KeyboardInterrupt
        solution = Solution(STATUSES.get(condition, Status.FAILED), message=condition)
        left = deadline - time.monotonic()
        if condition in AMBIGUOUS and left > 0:
            solution.status = _why_no_optimum(program, left) or solution.status
        if solution.has_point:
            solution.point = np.array([v.value for v in self._rendering.variables], dtype=float)
            if duals:
                self._fill_multipliers(solution, program, duals)
        if is_integer:
            solution.is_interrupted = self._call.was_interrupted
            solution.is_timed_out = condition in STOPPED | {"feasible"}
            solution.bound = None
            if bound is not None and np.isfinite(bound):
                solution.bound = bound
            elif solution.status is Status.OPTIMAL:
                solution.bound = program.objective(solution.point)
        return solution

    def _fill_multipliers(
        self, solution: Solution, program: Program, duals: Mapping[ConstraintData, float]
    ) -> None:
        """Turn Pyomo's duals into the multipliers of each block of rows."""
        for block in program.blocks:
            found = -np.array([duals.get(row, 0.0) for row in self._rendering.constraints(block)])
            # Interfaces differ in the sign of an inequality's dual; its true sign is known.
            solution.multipliers[block] = found if block.kind is Kind.EQUAL else np.abs(found)


def _why_no_optimum(program: Program, seconds: float) -> Status | None:
    """Return infeasible or unbounded, if an embedded solver finds the program so, and else None."""
    if len(program.exclusions):
        return None
    if program.columns.integer.any() and program.is_linear:
        status = solve_by_highs(program, Request(1.0), seconds).status
        return status if status in (Status.INFEASIBLE, Status.UNBOUNDED) else None
    embedded: Backend = Highs() if program.is_linear else Clarabel()
    if not embedded.takes(program.kinds, bool(len(program.squares))):
        return None
    status = embedded.solve(program, seconds).status
    return status if status in (Status.INFEASIBLE, Status.UNBOUNDED) else None


def _without_negligible_squares(program: Program) -> Program:
    """Drop the cost's squares if all are negligible and their variables are bounded.

    Such a proximal term only turns an LP into a QP that few solvers handle well.
    """
    columns = program.columns
    squares = program.squares
    boxed = np.isfinite(columns.upper - columns.lower)[squares.columns].all()
    if not len(squares) or not boxed:
        return program
    largest_factor = np.abs(squares.values).max(initial=0.0)
    largest_cost = np.abs(program.cost.values).max(initial=0.0)
    if largest_factor > NEGLIGIBLE * largest_cost**0.5:
        return program
    return program.copy(squares=Affine.constants(NO_VALUES))
