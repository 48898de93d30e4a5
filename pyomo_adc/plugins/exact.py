"""`TransformationFactory('adc.exact')`: an ordinary Pyomo model with the same global optimum."""

from __future__ import annotations

import logging

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import ReverseTransformationToken

from pyomo_adc.errors import ModelError
from pyomo_adc.exact.hazards import hazards
from pyomo_adc.exact.missing_bounds import missing_bounds
from pyomo_adc.exact.tightening import tighten
from pyomo_adc.exact.translation import STATED, Translation
from pyomo_adc.levels.solve import written_out
from pyomo_adc.plugins.replacing import (
    added_block,
    deactivate_replaced,
    kept_rows,
    nonlinear_constraints,
    set_active,
)
from pyomo_adc.plugins.results import printable
from pyomo_adc.reading.model import read_model
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reformulate.chain import Chain
from pyomo_adc.subsolvers.rendering import Rendering
from pyomo_adc.watch import Watch

ROUNDS = 2  # of bound tightening; with no incumbent, further rounds gain nothing
UNSAFE = "A global solver's bound on the exact model may be wrong. "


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
    A warning in the log ``pyomo_adc`` then names the term. So it does if a global solver's bound
    could be wrong, because of a pole or of a nonconvex term with an unbounded variable.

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

    def _apply_to(
        self, model: BlockData, reverse: ReverseTransformationToken | None = None, **options: object
    ) -> ReverseTransformationToken | None:
        """Add the exact block and return a token or, given that token, take the block away."""
        for name in options:
            raise ValueError(f"adc.exact has no option {name!r}. Leave it out.")
        added = added_block(model, "_adc_replaced")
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


def _add_exact_block(model: BlockData) -> None:
    """Write the exact formulation on a new block, and deactivate what it replaces. A refusal leaves
    the model unchanged."""
    with np.errstate(all="ignore"):
        reading = read_model(model, Reader())
        statement = written_out(reading.statement, "adc.exact")
        contents = reading.contents
        replaced = nonlinear_constraints(reading)
        stated = np.zeros(len(statement.rows), dtype=bool)
        stated[kept_rows(reading, replaced)] = True
        statement.special_sets = []  # they stay on the model
        read = list(reading.statement.variables)
        statement = Chain(statement, "exact").statement
        own = {slot for slot, v in zip(read, reading.variables, strict=True) if v is not None}
        translation = Translation(statement, stated)
        translation.require_domains()
        formulation = translation.formulation
        warnings = [UNSAFE + fault for fault in hazards(formulation, Watch())]
        tighten(formulation, ROUNDS, Watch())
        warnings += missing_bounds(translation, statement, own)
        program = formulation.built()
    program.blocks = [block for block in program.blocks if block.key != STATED]
    block = pyo.Block(concrete=True)
    Rendering(block).show(program, reading.user_variables, statement.sense)
    model.add_component(unique_component_name(model, "adc_exact"), block)
    block._adc_replaced = (*contents.objectives, *replaced, *contents.terms)
    deactivate_replaced(block._adc_replaced)
    for warning in warnings:
        logging.getLogger("pyomo_adc").warning("%s", printable(warning))
