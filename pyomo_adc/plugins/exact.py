"""`TransformationFactory('adc.exact')`, and the same model for the option `gap`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.transformation import ReverseTransformationToken

from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.algorithm.run import Observer
from pyomo_adc.convex.affine import Indices
from pyomo_adc.convex.program import Program
from pyomo_adc.drivers.start import Job
from pyomo_adc.errors import ModelError
from pyomo_adc.exact.formulation import Formulation
from pyomo_adc.exact.proof import Proof
from pyomo_adc.exact.tightening import tighten
from pyomo_adc.exact.translation import STATED, Translation
from pyomo_adc.parallel import Pool
from pyomo_adc.plugins.pyomo_backend import PyomoBackend
from pyomo_adc.plugins.rendering import Rendering
from pyomo_adc.plugins.transformation import deactivate_replaced, set_active
from pyomo_adc.reading.model import read_model
from pyomo_adc.reading.nodes import is_linear
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reformulate.chain import rewrite
from pyomo_adc.watch import Watch

ROUNDS = 2  # of tightening: with no incumbent, more gain nothing


@pyo.TransformationFactory.register("adc.exact", doc="Replace ADC terms with exact formulations.")
class Exact(pyo.Transformation):
    """It gives an ordinary Pyomo model with the same global optimum. It has no options."""

    def _apply_to(self, model: Any, reverse: Any = None, **options: Any) -> Any:
        for name in options:
            raise ValueError(f"adc.exact has no option {name!r}. Leave it out.")
        blocks = model.component_objects(pyo.Block, descend_into=False)
        added = next((block for block in blocks if hasattr(block, "_adc_replaced")), None)
        if reverse is not None:
            reverse.check_token_valid(type(self), model, [model])
            if added is not None:
                set_active(added._adc_replaced, True)
                model.del_component(added)
            return None
        if added is not None:
            raise ModelError(f"'{model.name}' is exact already. Reverse that before you change it.")
        _add_exact_block(model)
        return ReverseTransformationToken(type(self), model, [model], {})


def _add_exact_block(model: Any) -> None:
    with np.errstate(all="ignore"):
        reading = read_model(model, Reader())
        statement = reading.statement
        contents = reading.contents
        replaced = {id(c): c for c in contents.constraints if not is_linear(c.body)}
        stated = np.zeros(len(statement.rows), dtype=bool)
        stated[[row for row, (c, _) in reading.sources.items() if id(c) not in replaced]] = True
        statement.special_sets = []  # they stay on the model
        rewrite(statement, "exact")
        formulation = Translation(statement, stated).formulation
        tighten(formulation, ROUNDS, Watch())
        program = formulation.built()
    program.blocks = [block for block in program.blocks if block.key != STATED]
    given = {at: variable for at, variable in enumerate(reading.variables) if variable is not None}
    block = pyo.Block(concrete=True)
    Rendering(block).show(program, given, statement.sense)
    model.add_component(unique_component_name(model, "adc_exact"), block)
    block._adc_replaced = (*contents.objectives, *replaced.values(), *contents.terms)
    deactivate_replaced(block._adc_replaced)


def proved(
    model: Any, job: Job, pool: Pool, observer: Observer, local: Outcome, slots: Indices
) -> Outcome:
    """`local`, or a better outcome, with a bound. `slots` are those of the variables as read."""

    def formulation() -> Formulation:
        statement = read_model(model, Reader(pool.watch)).statement
        rewrite(statement, "exact")
        for component in statement.builder.poles.values():
            raise ModelError(f"Bound the variables of '{component}' so that it has no pole.")
        return Translation(statement).formulation

    chooser = partial(_global_solver, job.backend)
    return Proof(job, pool, observer, local).outcome(formulation, slots, chooser)


def _global_solver(given: Any, program: Program, gap: float) -> PyomoBackend | None:
    """The user's subsolver if it can; else HiGHS, which is None; else SCIP."""
    is_milp = program.is_linear and not len(program.exclusions)
    if isinstance(given, PyomoBackend) and given.solves_globally(program):
        return given.as_global(gap)
    if is_milp:
        return None
    scip = pyo.SolverFactory("scip_direct")
    if scip.available(exception_flag=False):
        return PyomoBackend(scip, "scip_direct", {}).as_global(gap)
    fault = "has SOS sets, where no big-M could be proved" if program.is_linear else "is nonlinear"
    raise ModelError(
        f"The exact model {fault}, so HiGHS cannot take it. Install SCIP with "
        "`pip install pyscipopt`, or give a global solver as `subsolver`."
    )
