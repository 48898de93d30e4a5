"""From the option `subsolver` to a Pyomo solver object that can run, or to the reason why not."""

from __future__ import annotations

import shutil
import subprocess

import pyomo.environ as pyo

from pyomo_adc.errors import ModelError
from pyomo_adc.subsolvers.solver_calls import ONE_AT_A_TIME
from pyomo_adc.subsolvers.solver_table import (
    Generation,
    PyomoSolver,
    generation_of,
    is_ampl_driver,
    traits_of,
)

ANSWER_SECONDS = 10  # for a program to reject its arguments, on a busy machine


def created(name: str) -> PyomoSolver:
    """Return the solver of this name, which must be able to run. `prox_adc` cannot be its own
    subsolver."""
    known = name in pyo.SolverFactory or shutil.which(name.rpartition(":")[2])
    solver = pyo.SolverFactory(name) if known and name != "prox_adc" else None
    require(solver, name)
    return solver


def require(solver: PyomoSolver | None, name: str) -> None:
    """Refuse a solver that cannot run."""
    if solver is not None and _is_coin_without_ampl(solver):
        raise ModelError(
            f"The subsolver '{name}' was built without the AMPL interface, through which Pyomo "
            "would call it. Give 'cbc', which solves linear programs with Clp, or 'highs'."
        )
    if solver is None or not is_available(solver):
        raise ModelError(
            f"The subsolver '{name}' is not available. Install it, or leave `subsolver` out to "
            "use the embedded solvers."
        )


def name_of(solver: PyomoSolver) -> str:
    """Return the name by which messages call a solver object."""
    if generation_of(solver) is Generation.APPSI:
        return f"appsi_{traits_of(solver).engine or type(solver).__name__}"
    stated = solver.options.get("solver") if is_ampl_driver(solver) else None
    stated = stated or getattr(solver, "name", None)
    return stated if isinstance(stated, str) else type(solver).__name__


def unoccupied(solver: PyomoSolver) -> PyomoSolver:
    """Return the solver or, if it is a legacy persistent one that must keep the model it holds, a
    twin with the same options."""
    if not (hasattr(solver, "has_instance") and solver.has_instance()):
        return solver
    return type(solver)(options=dict(solver.options))


def is_available(solver: PyomoSolver) -> bool:
    if not hasattr(solver, "available"):
        return True
    try:
        with ONE_AT_A_TIME:
            return bool(solver.available())
    except Exception:  # the legacy interfaces say no by raising, each in its own way
        return False


def _is_coin_without_ampl(solver: PyomoSolver) -> bool:
    """Whether it is a Clp or Cbc that was built without the AMPL interface.

    Pyomo calls such a build available, and then finds no solution file.
    """
    if not is_ampl_driver(solver) or traits_of(solver).engine not in ("clp", "cbc"):
        return False
    try:
        answer = subprocess.run(
            [solver.executable() or "", "absent", "-AMPL"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=ANSWER_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return b"No match for AMPL" in answer.stdout
