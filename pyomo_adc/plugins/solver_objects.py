"""From the option `subsolver` to a Pyomo solver object that can run, or to the reason why not."""

from __future__ import annotations

import shutil
import subprocess
from typing import Any

import pyomo.environ as pyo

from pyomo_adc.errors import ModelError
from pyomo_adc.plugins.solver_table import Generation, generation_of, is_ampl_driver, traits_of

ANSWER_SECONDS = 10  # for a program to reject its arguments, on a busy machine


def created(name: str) -> Any:
    """The solver of this name."""
    known = name in pyo.SolverFactory or shutil.which(name.rpartition(":")[2])
    solver = pyo.SolverFactory(name) if known and name != "prox_adc" else None
    require(solver, name)
    return solver


def require(solver: Any, name: str) -> None:
    """Refuse a solver that cannot run."""
    if solver is not None and _is_coin_without_ampl(solver):
        raise ModelError(
            f"The subsolver '{name}' was built without the AMPL interface, through which Pyomo "
            "would call it. Give 'cbc', which solves linear programs with Clp, or 'highs'."
        )
    if solver is None or not _is_available(solver):
        raise ModelError(
            f"The subsolver '{name}' is not available. Install it, or leave `subsolver` out to "
            "use the embedded solvers."
        )


def name_of(solver: Any) -> str:
    """What messages call a solver object."""
    if generation_of(solver) is Generation.APPSI:
        return f"appsi_{traits_of(solver).engine or type(solver).__name__}"
    stated = solver.options.get("solver") if is_ampl_driver(solver) else None
    stated = stated or getattr(solver, "name", None)
    return stated if isinstance(stated, str) else type(solver).__name__


def unoccupied(solver: Any) -> Any:
    """A legacy persistent interface that holds a model must keep it, so a twin stands in."""
    if not (hasattr(solver, "has_instance") and solver.has_instance()):
        return solver
    return type(solver)(options=dict(solver.options))


def _is_available(solver: Any) -> bool:
    if not hasattr(solver, "available"):
        return True
    try:
        return bool(solver.available())
    except Exception:  # the legacy interfaces say no by raising, each in its own way
        return False


def _is_coin_without_ampl(solver: Any) -> bool:
    """Pyomo calls such a build available, and then finds no solution file."""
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
