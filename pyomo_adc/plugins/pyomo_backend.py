"""Any Pyomo solver as the subsolver: of the legacy, APPSI or `contrib.solver` kind."""

from __future__ import annotations

import math
import shutil
import time
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase

from pyomo_adc.convex.clarabel_backend import Clarabel
from pyomo_adc.convex.ipopt_backend import Ipopt
from pyomo_adc.convex.program import LINEAR_KINDS, Kind, Program
from pyomo_adc.convex.solution import Backend, Solution, Status
from pyomo_adc.errors import ModelError
from pyomo_adc.plugins.rendering import Rendering

CONIC = LINEAR_KINDS | {Kind.SQUARES, Kind.NORM}
#: By a word in the solver's name: the rows that it takes, and whether a quadratic cost.
CLASSES = {
    **dict.fromkeys(("appsi_highs", "glpk", "cbc", "clp"), (LINEAR_KINDS, False)),
    "highs": (LINEAR_KINDS, True),
    **dict.fromkeys(("gurobi", "cplex", "xpress", "mosek"), (CONIC, True)),
}
ACCURATE: dict[str, dict[str, Any]] = {
    "ipopt": {
        "tol": 1e-9,
        "bound_relax_factor": 1e-10,
        "honor_original_bounds": "yes",
        "max_iter": 1000,
    },
    "highs": {"qp_iteration_limit": 100_000, "output_flag": False},
    "gurobi": {"BarQCPConvTol": 1e-9, "FeasibilityTol": 1e-9},
    "scip": {"numerics/feastol": 1e-8},
}
#: Termination conditions of all three kinds, by name. Any other is a failure.
STATUSES = {
    **dict.fromkeys(
        ("optimal", "locallyOptimal", "globallyOptimal", "convergenceCriteriaSatisfied"),
        Status.OPTIMAL,
    ),
    "feasible": Status.INACCURATE,
    **dict.fromkeys(("infeasible", "provenInfeasible", "locallyInfeasible"), Status.INFEASIBLE),
    "unbounded": Status.UNBOUNDED,
}


def backend_for(subsolver: Any, options: dict[str, Any]) -> Backend | None:
    if subsolver is None:
        if options:
            raise ValueError("subsolver_options needs a subsolver. Give one, such as 'clarabel'.")
        return None
    if isinstance(subsolver, str):
        if subsolver in ("cyipopt", "clarabel"):
            return Ipopt(options) if subsolver == "cyipopt" else Clarabel(options)
        return PyomoBackend(_created(subsolver), subsolver, options)
    if not callable(getattr(subsolver, "solve", None)):
        raise ValueError(f"subsolver is {subsolver!r}. Give a Pyomo solver or its name.")
    names = [f"{kind.__module__}.{kind.__name__}" for kind in type(subsolver).__mro__]
    name = next((n for n in names if n.startswith("pyomo.") and ".solvers." in n), "")
    name = ("appsi_" if "appsi" in name else "") + name.rpartition(".")[2].lower()
    stated = getattr(subsolver, "name", None)
    if "cyipopt" in name:
        return Ipopt(options)
    return PyomoBackend(
        subsolver,
        name
        if "appsi" in name or (not isinstance(stated, str) and name)
        else str(stated or type(subsolver).__name__),
        options,
    )


def _created(name: str) -> Any:
    known = name in pyo.SolverFactory or shutil.which(name.rpartition(":")[2])
    solver = pyo.SolverFactory(name) if known and name != "prox_adc" else None
    if solver is None or not solver.available(exception_flag=False):
        raise ModelError(
            f"The subsolver '{name}' is not available. Install it, or leave `subsolver` out to "
            "use the embedded solvers."
        )
    return solver


class PyomoBackend:
    """One Pyomo model serves the whole run, so a persistent interface sees only what changed."""

    def __init__(self, solver: Any, name: str, options: dict[str, Any]) -> None:
        self.name, self._solver, self.seconds = name, solver, 0.0
        self._class = next((CLASSES[word] for word in CLASSES if word in name), (set(Kind), True))
        defaults = next((ACCURATE[word] for word in ACCURATE if word in name), {})
        own = getattr(solver, "options", None) or {}
        self._options = {key: value for key, value in defaults.items() if key not in own} | options
        self._model = pyo.ConcreteModel()
        self._rendering = Rendering(self._model, Kind.EXP in self._class[0] and "scip" not in name)
        self._model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        self._has_solved = False

    def takes(self, kinds: set[Kind], quadratic_cost: bool) -> bool:
        return kinds <= self._class[0] and (self._class[1] or not quadratic_cost)

    def solve(self, program: Program, seconds: float) -> Solution:
        self._rendering.show(_without_negligible_squares(program), {})
        began = time.perf_counter()
        condition, duals = self._call(None if math.isinf(seconds) else max(seconds, 0.01))
        self.seconds += time.perf_counter() - began
        solution = Solution(STATUSES.get(condition, Status.FAILED), message=condition)
        if solution.has_point:
            solution.point = np.array([v.value for v in self._rendering.variables], dtype=float)
            for block in program.blocks if duals else ():
                found = -np.array(
                    [duals.get(row, 0.0) for row in self._rendering.constraints(block)]
                )
                # Interfaces differ in the sign of an inequality's dual; its true sign is known.
                solution.multipliers[block] = found if block.kind is Kind.EQUAL else np.abs(found)
        return solution

    def _call(self, seconds: float | None) -> tuple[str, Any]:
        """Solve and load. Returns the termination condition's name, and the duals if any."""
        solver, kinds = self._solver, {kind.__name__ for kind in type(self._solver).__mro__}
        if isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper):
            results = solver.solve(
                self._model,
                load_solutions=False,
                raise_exception_on_nonoptimal_result=False,
                solver_options=self._options,
                time_limit=seconds,
            )
            return _loaded(results)
        if (
            type(solver).__module__.startswith("pyomo.contrib.appsi")
            and "LegacySolverInterface" not in kinds
        ):
            return self._call_appsi(seconds)
        try:
            return self._call_legacy(seconds)
        except Exception:
            if self._has_solved or self._model.component("dual") is None:
                raise
            self._model.del_component("dual")  # some interfaces fail when asked for duals
            return self._call_legacy(seconds)

    def _call_appsi(self, seconds: float | None) -> tuple[str, Any]:
        solver = self._solver
        options = getattr(solver, f"{self.name.removeprefix('appsi_')}_options", {})
        config, before = solver.config, dict(options)
        solver.config = config({"load_solution": False, "time_limit": seconds})
        options.update(self._options | before)
        try:
            return _loaded(solver.solve(self._model))
        finally:
            solver.config = config
            options.clear()
            options.update(before)

    def _call_legacy(self, seconds: float | None) -> tuple[str, Any]:
        solver, model = self._solver, self._model
        keywords: dict[str, Any] = {"options": dict(self._options)} if self._options else {}
        if seconds is not None:
            keywords["timelimit"] = math.ceil(seconds)
        if hasattr(solver, "has_instance"):  # a legacy persistent interface must be told
            solver.set_instance(model)
        duals = model.component("dual")
        if duals is not None:
            duals.clear()
        results = solver.solve(model, load_solutions=False, **keywords)
        condition = results.solver.termination_condition.name
        if STATUSES.get(condition) in (Status.OPTIMAL, Status.INACCURATE):
            results.solver.status, self._has_solved = pyo.SolverStatus.ok, True
            model.solutions.load_from(results)
        return condition, duals


def _loaded(results: Any) -> tuple[str, Any]:
    condition = results.termination_condition.name
    if STATUSES.get(condition) is not Status.OPTIMAL:
        return condition, None
    results.solution_loader.load_vars()
    try:
        return condition, results.solution_loader.get_duals()
    except Exception:  # each interface has its own way to say that it has none
        return condition, None


def _without_negligible_squares(program: Program) -> Program:
    """A faint proximal term only turns an LP into a QP that few solvers handle well."""
    columns, squares = program.columns, program.squares
    boxed = np.isfinite(columns.upper - columns.lower)[squares.columns].all()
    if (
        not boxed
        or np.abs(squares.values).max(initial=0.0)
        > 1e-4 * np.abs(program.cost.values).max(initial=0.0) ** 0.5
    ):
        return program
    linear = Program()
    linear.extend(columns)
    linear.add_cost(program.cost)
    linear.blocks = program.blocks
    return linear
