"""An inner problem at given inputs. It is an LP or a QP, or else a convex model for the default
method."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyomo_adc.algorithm.descent import solve_alone
from pyomo_adc.algorithm.outcome import Ending, Outcome
from pyomo_adc.algorithm.settings import Settings
from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.formula import Formula, Unreadable
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import Row, Statement, Variable
from pyomo_adc.nonlinear.leeway import input_leeway
from pyomo_adc.nonlinear.problem import Parametric, by_inner_slot
from pyomo_adc.nonlinear.spot_check import check_at
from pyomo_adc.reformulate.chain import Chain
from pyomo_adc.reformulate.reformulation import Prices
from pyomo_adc.watch import Watch

SETTINGS = Settings(effort=0.0, iteration_limit=300)  # a convex problem needs a tenth of that


class Answer(NamedTuple):
    """An inner problem's solution. `value` is infinite if there is no optimum, and NaN if none was
    found. `detail` then says why."""

    value: float
    y: Vector
    multipliers: Vector  # of the limits and then the bounds, signed as in `Optima`; or NaN
    detail: str = ""


def solved(problem: Parametric, inputs: Mapping[int, float], watch: Watch) -> Answer:
    """Solve the problem with these values in its input slots. If its convexity is only assumed,
    that is tested at the solution.

    The default method also takes an LP or a QP that has no optimum: it allows for the errors of
    inputs inside a matrix, and says in words what conflicts.
    """
    optima = problem.oracle.solve(inputs, watch)
    if optima is not None:
        return Answer(float(optima.value[0]), optima.y[0], np.append(optima.mu, optima.nu))
    count = len(problem.lower)
    no_point = np.full(count, np.nan)
    multipliers = np.full(len(problem.limits) + count, np.nan)
    try:
        statement = frozen(problem, inputs)
    except Unreadable as error:
        return Answer(np.nan, no_point, multipliers, str(error))
    chain = Chain(statement, SETTINGS.method)
    outcome = solve_alone(chain.problem, SETTINGS, watch)
    # A convex problem stalls at a minimum that is flat, or that has no multipliers.
    if not (outcome.is_certified or outcome.ending is Ending.STALLED):
        return Answer(_missing_value(outcome), no_point, multipliers, outcome.detail)
    assert outcome.point is not None
    values = outcome.point.values
    y = values[chain.variables]
    if problem.is_assumed:
        check_at(problem, {**inputs, **by_inner_slot(y)})
    if outcome.multipliers is not None and outcome.reduced_costs is not None:
        prices = chain.invert(Prices(outcome.multipliers, outcome.reduced_costs), values)
        multipliers = np.append(prices.rows[: len(problem.limits)], -prices.slots)
    return Answer(outcome.point.objective, y, multipliers)


def frozen(problem: Parametric, inputs: Mapping[int, float]) -> Statement:
    """The problem with numbers for its inputs. Its variable `j` has the slot `j`."""
    builder = Builder()
    builder.name = problem.name
    given = {slot: Form(float(value)) for slot, value in inputs.items()}
    variables = {}
    ends = zip(problem.lower.tolist(), problem.implied_lower, problem.upper.tolist(), strict=True)
    for low, implied, high in ends:
        slot = builder.variable((float(implied), high))
        variables[slot] = Variable(low, high, 0.0, f"a variable of {problem.name}")
        given[~slot] = Form(0.0, {slot: 1.0})
    cost = written(problem.cost.body, builder, given)
    statement = Statement(builder, variables, cost, 1.0, [])
    add_limits(statement, problem, given)
    for at, limit in enumerate(problem.limits):
        leeway = limit.leeway + input_leeway(limit.body, inputs)
        statement.rows[at] = statement.rows[at].with_leeway(leeway)
    statement.add_domains()
    return statement


def written(formula: Formula, builder: Builder, given: Mapping[int, Form]) -> Form:
    """`formula` as a form of `builder`, with `given[slot]` in place of each of its slots."""
    return builder.lowered(formula.replay(builder, [given[slot] for slot in formula.slots]))


def add_limits(statement: Statement, problem: Parametric, given: Mapping[int, Form]) -> list[Form]:
    """Add the problem's limits to the statement as rows, and return their bodies."""
    bodies = [written(limit.body, statement.builder, given) for limit in problem.limits]
    for limit, body in zip(problem.limits, bodies, strict=True):
        role = Role.EQUALITY if limit.is_equality else Role.INEQUALITY
        statement.rows.append(Row(body, role, limit.name, limit.leeway))
    return bodies


def _missing_value(outcome: Outcome) -> float:
    """The value of a problem whose solve gave no optimum."""
    if outcome.ending is Ending.UNBOUNDED:
        return -np.inf
    # The constraints are convex, so a local search for a feasible point is a global one.
    return np.inf if outcome.ending in (Ending.INFEASIBLE, Ending.NO_SOLUTION) else np.nan
