"""The option `gap`: the exact model of a solve, and the global solver that bounds it."""

from __future__ import annotations

from functools import partial

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.algorithm.run import Observer
from pyomo_adc.convex.affine import Indices
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Backend
from pyomo_adc.drivers.start import Job
from pyomo_adc.errors import ModelError
from pyomo_adc.exact.formulation import Formulation
from pyomo_adc.exact.proof import Proof
from pyomo_adc.exact.translation import Translation
from pyomo_adc.parallel import Pool
from pyomo_adc.plugins.pyomo_backend import PyomoBackend
from pyomo_adc.plugins.solver_objects import is_available
from pyomo_adc.reading.model import read_model
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reformulate.chain import rewrite


def proved(
    model: BlockData, job: Job, pool: Pool, observer: Observer, local: Outcome, slots: Indices
) -> Outcome:
    """Return `local`, or a better outcome, with a bound on the global optimum if one is found.

    `slots` are those of the variables as they were read.
    """

    def formulation() -> Formulation:
        """Read the model again, since the local solve rewrote its statement in other ways."""
        statement = read_model(model, Reader(pool.watch)).statement
        rewrite(statement, "exact")
        return Translation(statement).formulation

    chooser = partial(_global_solver, job.backend)
    return Proof(job, pool, observer, local).outcome(formulation, slots, chooser)


def _global_solver(given: Backend | None, program: Program, gap: float) -> PyomoBackend | None:
    """Choose the solver of the exact model: the user's subsolver if it can, else HiGHS for a MILP,
    else SCIP.

    None stands for the embedded HiGHS.
    """
    is_milp = program.is_linear and not len(program.exclusions)
    if isinstance(given, PyomoBackend) and given.solves_globally(program):
        return given.as_global(gap)
    if is_milp:
        return None
    scip = pyo.SolverFactory("scip_direct")
    if is_available(scip):
        return PyomoBackend(scip, "scip_direct", {}).as_global(gap)
    fault = "has SOS sets, where no big-M could be proved" if program.is_linear else "is nonlinear"
    raise ModelError(
        f"The exact model {fault}, so HiGHS cannot take it. Install SCIP with "
        "`pip install pyscipopt`, or give a global solver as `subsolver`."
    )
