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
    """The transformation ``adc.exact``, which gives a model with the same global optimum.

    Terms and kinks are written out with ordinary variables and constraints, for a global solver.
    A value at risk gets a binary for each scenario, and a follower its optimality conditions.
    Products and smooth functions stay nonlinear. To solve such a model at once, with a local
    answer to help, give ``prox_adc`` the option ``gap`` instead.

    It has no options. ``create_using(model)`` returns a transformed copy. ``apply_to(model)``
    works in place and returns a token, with which ``apply_to(model, reverse=token)`` undoes it.

    The new components are on the block ``adc_exact``. Linear constraints stay active. The
    objective, the other constraints and the terms are deactivated, and still give the true values.

    Every big-M is proved from the present bounds and Params, so transform again after changing
    those. Where none can be proved an SOS1 constraint is written, which HiGHS does not take.

    Raises:
        ModelError: If the model cannot be read, is transformed already, or has a part with no exact
            form, such as an ``Approachable`` term with no ``limit``. The message names that part.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, 100))
        >>> shortages = [demand - m.stock for demand in range(10, 101, 10)]
        >>> m.short = adc.ValueAtRisk(loss=shortages, level=0.8)
        >>> m.served = pyo.Constraint(expr=m.short.expr <= 0)
        >>> m.cost = pyo.Objective(expr=2 * m.stock)
        >>> exact = pyo.TransformationFactory("adc.exact").create_using(m)
        >>> results = pyo.SolverFactory("highs").solve(exact)
        >>> round(exact.stock.value)
        80
    """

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
