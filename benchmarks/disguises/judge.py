"""Solve a case, and judge its status in plain units."""

from __future__ import annotations

import time
import traceback
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

import pyomo_adc as adc

from .cases import Built, Case
from .families.instance import Instance
from .limits import DEFAULT_GAP, LEAST_SIZE, MISREPORT, ROUNDING, ROW_MISS

SUCCESSES = ("optimal", "locallyOptimal")
CLAIMS = (*SUCCESSES, "infeasible", "unbounded")
OUTCOMES = ("certified", "uncertified", "false", "crashed")
SOLVER_ERROR = 1e-8  # of a bound
#: From the refusal of an inner problem that has an optimum nowhere, which is a claim too.
NO_INNER_OPTIMUM = "whatever the outer variables are"


@dataclass
class Verdict:
    case: Case
    outcome: str
    detail: str
    subproblems: int
    seconds: float
    is_solvable: bool


def run(case: Case, **options: Any) -> Verdict:
    """Solve with these solver options. Every case is a valid model, so a refusal is a crash.

    The one exception is the refusal that says that the model is infeasible.
    """
    built = case.build()
    is_solvable = built.instance.status() is None
    began = time.process_time()
    try:
        found = _solve(built.model, options)
    except Exception:
        detail = traceback.format_exc(limit=-3).strip()
        return Verdict(case, "crashed", detail, 0, time.process_time() - began, is_solvable)
    seconds = time.process_time() - began
    _fill_unused(built.model)
    outcome, detail = judged(built, found, options.get("gap"))
    return Verdict(case, outcome, detail, found.subproblems, seconds, is_solvable)


def _fill_unused(model: Any) -> None:
    """No solver gives a value to a variable that nothing mentions. Any within its bounds will
    do."""
    blocks = [model, *model.component_data_objects(adc.OptimalValue)]
    parts = (pyo.Objective, pyo.Constraint)
    used = {
        id(variable)
        for block in blocks
        for part in block.component_data_objects(parts)
        for variable in identify_variables(part.expr)
    }
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is None and id(variable) not in used:
            variable.set_value(next((end for end in variable.bounds if end is not None), 0.0))


def _solve(model: Any, options: dict[str, Any]) -> Any:
    try:
        return pyo.SolverFactory("prox_adc").solve(model, **options).adc
    except adc.ModelError as error:
        if NO_INNER_OPTIMUM not in str(error):
            raise
        return SimpleNamespace(status="infeasible", objective=None, bound=None, subproblems=0)


def judged(built: Built, found: Any, gap: float | None = None) -> tuple[str, str]:
    """The outcome of a solver's record, and its status or fault. Any status may have a bound."""
    is_claim = found.status in CLAIMS
    wrong = fault(built, found.status, found.objective, gap) if is_claim else ""
    if wrong := wrong or _bound_fault(built, found.bound):
        return "false", f"{found.status}, but {wrong}"
    return ("certified" if is_claim else "uncertified"), found.status


def fault(built: Built, status: str, reported: float | None, gap: float | None = None) -> str:
    """Why a claimed status is false of the model's present values; empty if it is true."""
    instance = built.instance
    truth = instance.status()
    if truth == "unbounded" and status == "locallyOptimal" and not instance.is_convex:
        truth = None  # the ray may start elsewhere
    if truth or status not in SUCCESSES:
        return "" if status == truth else f"the model is {truth or 'feasible and bounded'}"
    point = built.point()
    if reported is None or not np.isfinite([*point, reported]).all():
        return "a value is missing or not finite"
    if wrong := instance.integer_fault(point):
        return wrong
    violation = instance.violation(point)
    if violation > ROW_MISS:
        return f"a row is missed by {violation:.3g}"
    objective = instance.objective(point)
    return (
        _charge_fault(built)
        or _report_fault(built, objective, reported)
        or _local_fault(instance, point, objective)
        or (_global_fault(built, objective, gap) if status == "optimal" else "")
    )


def _bound_fault(built: Built, bound: float | None) -> str:
    """Why a reported bound cannot hold; empty if it can."""
    instance, goal = built.instance, built.goal
    if bound is None or instance.status() == "infeasible":
        return ""
    plain = bound / goal.factor - goal.constant - goal.due()
    if plain == -np.inf:
        return ""
    if instance.status() == "unbounded":
        return f"the bound {plain:.8g} is on a model that is unbounded"
    best = instance.best()
    room = _room(instance, best) + SOLVER_ERROR * abs(goal.due()) + ROUNDING * abs(goal.constant)
    return "" if plain <= best + room else f"the bound {plain:.8g} is beyond {best:.8g}"


def _charge_fault(built: Built) -> str:
    for charge in built.goal.charges:
        quantity = pyo.value(charge.quantity, exception=False)
        if quantity is None or not abs(quantity - charge.due) <= charge.limit:
            return f"a price of {charge.weight:g} is paid on {quantity}, not on {charge.due:g}"
    return ""


def _report_fault(built: Built, objective: float, reported: float) -> str:
    goal = built.goal
    added = goal.constant + sum(each.weight * pyo.value(each.quantity) for each in goal.charges)
    plain = reported / goal.factor - added
    size = max(1, abs(objective))
    # A shared price multiplies parts that may each be several times their sum.
    allowed = MISREPORT * size + ROUNDING * abs(added) * 10 + ROW_MISS * goal.is_through_row
    if abs(plain - objective) <= allowed:
        return ""
    return f"the point's objective is {objective:.8g}, not the reported {plain:.8g}"


def _local_fault(instance: Instance, point: np.ndarray, objective: float) -> str:
    room = _room(instance, objective)
    nearby = instance.nearby(point)
    if nearby < objective - room:
        return f"a descent goes from {objective:.8g} to {nearby:.8g}"
    if instance.is_best_exact and objective < instance.best() - room - DEFAULT_GAP * abs(objective):
        return f"{objective:.8g} leaks past the optimum {instance.best():.8g}"
    return ""


def _global_fault(built: Built, objective: float, gap: float | None) -> str:
    instance = built.instance
    if gap is None and instance.may_use_default_gap:
        gap = DEFAULT_GAP
    room = _room(instance, objective)
    if gap:
        # A gap is a share of all costs but the constant, so of those that are paid anyway too.
        room += gap * (abs(objective + built.goal.due()) + instance.constant_size)
    if room < np.inf and (best := instance.best()) < objective - room:
        return f"{best:.8g} is attained, against {objective:.8g}"
    return ""


def _room(instance: Instance, objective: float) -> float:
    return instance.gain * max(abs(objective), LEAST_SIZE)
