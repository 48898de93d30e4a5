"""`TransformationFactory('adc.majorize')`: the paper's subproblem (30) as a Pyomo model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponentData
from pyomo.core.base.transformation import ReverseTransformationToken

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.planning import slot_radii
from pyomo_adc.algorithm.subproblem import Plan, Subproblem
from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.folding import Folded
from pyomo_adc.convex.program import Program
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.evaluation import Evaluation, OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.problem import Problem
from pyomo_adc.levels.solve import written_out
from pyomo_adc.plugins.replacing import (
    added_block,
    deactivate_replaced,
    kept_rows,
    nonlinear_constraints,
    set_active,
)
from pyomo_adc.reading.model import Reading, read_model
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reformulate.chain import Chain
from pyomo_adc.subsolvers.rendering import Rendering

DEFAULT_GAMMA = 0.1  # a tenth of the distribution, for a value at risk
DEFAULT_WEIGHT = 5.0  # lambda in the paper's experiments
DEFAULT_PENALTY = 100.0  # a slack stays 0 while its multiplier is below this


@dataclass
class State:
    """The options in force, and the components that were deactivated.

    It is kept on the added block, so it survives `clone` and pickling.
    """

    gamma: float | dict[str, float] = DEFAULT_GAMMA  # a dict is by the term's name
    proximal_weight: float = DEFAULT_WEIGHT
    penalty: float = DEFAULT_PENALTY
    quadratic_cones: bool = False
    deactivated: tuple[ActiveComponentData, ...] = ()

    def updated(self, options: Mapping[str, object]) -> State:
        """Return a copy with these options, checked. A number given as None stays as it was."""
        changes: dict[str, Any] = {}
        for name, value in options.items():
            if name not in ("gamma", "proximal_weight", "penalty", "quadratic_cones"):
                raise ValueError(
                    f"adc.majorize has no option {name!r}. Give gamma, "
                    "proximal_weight, penalty or quadratic_cones."
                )
            if name == "gamma" and isinstance(value, Mapping):
                changes[name] = {
                    str(term): _number(f"gamma of '{term}'", g) for term, g in value.items()
                }
            elif name == "quadratic_cones":
                changes[name] = bool(value)
            elif value is not None:
                changes[name] = _number(name, value)
        return replace(self, **changes)


def _number(name: str, value: object) -> float:
    """Return an option's value as a float, which must be finite and at least 0."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} is {value!r}. Give a finite number >= 0.")
    return float(value)


@pyo.TransformationFactory.register("adc.majorize", doc="Replace ADC terms with convex majorizers.")
class Majorize(pyo.Transformation):
    """The transformation ``adc.majorize``, which makes a convex model around the current point.

    Each nonconvex piece is replaced by a convex function above it, its majorizer, centred at the
    variables' current values. The result is an ordinary Pyomo model, the paper's subproblem (30).
    Solve it with another solver and call ``update``, in turn, to run a loop of your own.

    ``create_using(model, **options)`` returns a transformed copy. ``apply_to(model, **options)``
    works in place and returns a token, with which ``apply_to(model, reverse=token)`` undoes it.

    The new components are on the block ``adc_majorizer``. Linear constraints stay active. The
    objective, the other constraints and the terms are deactivated, and still give the true values.
    Constraints are tightened by the approximation's error, so the result can be infeasible if the
    current point is infeasible or ``gamma`` is large.

    Keyword Args:
        gamma: How coarsely the terms are approximated, as a number or a ``ComponentMap`` by term.
            A value at risk is averaged over a window of levels of this width. With 0 the true value
            is majorized, except for ``Approachable``. The default is 0.1.
        proximal_weight: The objective is worsened by half this weight times the squared distance
            from the centre. With 0 the result is an LP wherever the terms allow. The default is 5.
        penalty: The cost of a unit of slack in a nonlinear equality, or in the optimality of an
            exposed follower. The default is 100.
        quadratic_cones: Whether to write a norm as a quadratic cone, as Gurobi and LP files need,
            in place of a square root. The default is ``False``.

    Raises:
        ModelError: If the model cannot be read, is undefined at the current point, or is
            majorized already.
        ValueError: If an option is unknown, or its value is not allowed.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 1), initialize=0.4)
        >>> m.risk = adc.ValueAtRisk(loss=[m.x, 1 - m.x, 0, 0], level=0.75)
        >>> m.cost = pyo.Objective(expr=m.risk.expr)
        >>> majorize = pyo.TransformationFactory("adc.majorize")
        >>> convex = majorize.create_using(m, gamma=0.25, proximal_weight=0)
        >>> for gamma in (0.1, 0.05):
        ...     results = pyo.SolverFactory("highs").solve(convex)
        ...     majorize.update(convex, gamma=gamma)
        >>> abs(pyo.value(convex.cost)) < 1e-6
        True
    """

    def _apply_to(
        self, model: BlockData, reverse: ReverseTransformationToken | None = None, **options: object
    ) -> ReverseTransformationToken | None:
        """Add the majorizer's block and return a token or, given that token, take the block
        away."""
        if reverse is not None:
            reverse.check_token_valid(type(self), model, [model])
            block = _majorizer(model)
            set_active(block._adc_state.deactivated, True)
            model.del_component(block)
            return None
        if added_block(model, "_adc_state") is not None:
            raise ModelError(
                f"'{model.name}' is majorized already. Call update(model) to re-centre it."
            )
        state = State().updated(options)
        built = _build(model, state)
        block = pyo.Block(concrete=True)
        block._adc_rendering = Rendering(block)
        model.add_component(unique_component_name(model, "adc_majorizer"), block)
        _show(block, state, *built)
        return ReverseTransformationToken(type(self), model, [model], {})

    def _create_using(self, model: BlockData, **options: object) -> BlockData:
        State().updated(options)  # refuse a bad option before the slow copy
        convex = model.clone()
        self._apply_to(convex, **options)
        return convex

    def update(self, model: BlockData, **options: object) -> None:
        """Centre a majorized model anew, in place, at its variables' current values.

        Mutable Params are read again too.

        Args:
            model: A model that ``create_using`` returned, or that ``apply_to`` changed.
            **options: New values of ``gamma``, ``proximal_weight``, ``penalty`` or
                ``quadratic_cones``. Those left out stay as they were.

        Raises:
            ModelError: If the model is not majorized, or is undefined at the current point.
            ValueError: If an option is unknown, or its value is not allowed.
        """
        block = _majorizer(model)
        state = block._adc_state.updated(options)
        try:
            set_active(state.deactivated, True)
            block.deactivate()
            built = _build(model, state)
        finally:
            set_active(state.deactivated, False)
            block.activate()
        _show(block, state, *built)


def _majorizer(model: BlockData) -> BlockData:
    """Return the block that the transformation added to the model."""
    block = added_block(model, "_adc_state")
    if block is None:
        raise ModelError(f"'{model.name}' is not majorized. Call create_using or apply_to first.")
    return block


def _build(model: BlockData, state: State) -> tuple[Reading, Program, list[ActiveComponentData]]:
    """Return the reading, the subproblem (30), and the components that it replaces.

    The model is not changed.
    """
    with np.errstate(all="ignore"):
        reader = Reader()
        reader.builder.joins_terms = not isinstance(state.gamma, dict)
        reading = read_model(model, reader)
        problem = Chain(written_out(reading.statement, "adc.majorize"), "majorize").problem
        centre = _centre(problem, reading, state)
        replaced = nonlinear_constraints(reading)
        stated = problem.sides.copy()
        stated[:, kept_rows(reading, replaced)] = False
        soft = problem.without_interior
        penalties = np.full(len(soft), state.penalty)
        merit = Merit(problem, penalties, centre.tightening(problem.rows) * ~soft)
        ones = np.ones(len(centre.x))
        plan = Plan(
            slot_radii(centre, ones),
            np.ones(len(soft)),
            hard=stated & ~soft,
            elastic=stated & soft & (state.penalty > 0),
            proximal=state.proximal_weight * ones if state.proximal_weight else None,
        )
        subproblem = Subproblem(merit, centre, plan)
        program = Folded(subproblem.program).program
    return reading, program, [*reading.contents.objectives, *replaced, *reading.contents.terms]


def _centre(problem: Problem, reading: Reading, state: State) -> Evaluation:
    """Evaluate the approximations at the variables' current values, clipped to their bounds."""
    context = Context(np.ones(problem.graph.size), standalone=True)
    graph = OpenGraph(problem.graph, context)
    x = problem.clipped(problem.start)
    if problem.responses:
        x = problem.answered(graph.evaluate(x).values, context.watch)[0]
    centre = graph.evaluate(x, _gammas(reading, state.gamma, problem.graph.size))
    unbounded = graph.restrictions and not (centre.values > -np.inf).all()
    if not centre.is_finite and (unbounded or not problem.is_convex):
        raise ModelError(
            f"At the variables' current values {centre.undefined()}. Give other values."
        )
    if not centre.is_true and not problem.convex_rows.all():
        graph.evaluate(x)  # the true multipliers estimate the drift
    return centre


def _gammas(reading: Reading, gamma: float | dict[str, float], slots: int) -> float | Vector:
    """Return one `gamma` for all slots or, from a dict by the names of terms, one for each slot."""
    if not isinstance(gamma, dict):
        return gamma
    known = {str(c) for term in reading.contents.terms for c in (term, term.parent_component())}
    for name in gamma.keys() - known:
        raise ModelError(
            f"gamma is given for '{name}', which is no active term of the model. Drop it."
        )
    by_slot = np.full(slots, DEFAULT_GAMMA)
    for key, (term, _) in reading.reader.terms.items():
        own = gamma.get(str(term), gamma.get(str(term.parent_component()), DEFAULT_GAMMA))
        by_slot[reading.reader.nodes_of[key]] = own
    return by_slot


def _show(
    block: BlockData,
    state: State,
    reading: Reading,
    program: Program,
    replaced: list[ActiveComponentData],
) -> None:
    """Write the subproblem on the added block, and deactivate what it replaces."""
    block._adc_rendering.smooth_norms = not state.quadratic_cones
    block._adc_rendering.show(program, reading.user_variables, reading.statement.sense)
    block._adc_state = replace(state, deactivated=tuple(replaced))
    deactivate_replaced(replaced)
