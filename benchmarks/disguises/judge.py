"""Solve a case, and judge its status in plain units."""

from __future__ import annotations

import time
import traceback
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from .cases import Built, Case
from .limits import GAIN, LEAST_SIZE, MISREPORT, ROUNDING, ROW_MISS

SUCCESSES = ("optimal", "locallyOptimal")
CLAIMS = (*SUCCESSES, "infeasible", "unbounded")
OUTCOMES = ("certified", "uncertified", "false", "crashed")
SOLVER_ERROR = 1e-8  # of a bound


@dataclass
class Verdict:
    case: Case
    outcome: str
    detail: str
    subproblems: int
    seconds: float


def run(case: Case, **options) -> Verdict:
    """Solve with these solver options. Every case is a valid model, so a refusal is a crash."""
    built = case.build()
    began = time.process_time()
    try:
        found = pyo.SolverFactory("prox_adc").solve(built.model, **options).adc
    except Exception:
        detail = traceback.format_exc(limit=-3).strip()
        return Verdict(case, "crashed", detail, 0, time.process_time() - began)
    seconds = time.process_time() - began
    is_asked = options.get("gap") is not None and found.status in SUCCESSES
    if options.get("gap") is not None and (wrong := _bound_fault(built, found.bound)):
        return Verdict(case, "false", wrong, found.subproblems, seconds)
    if found.status not in CLAIMS:
        return Verdict(case, "uncertified", found.status, found.subproblems, seconds)
    # A gap is a share of all costs, those that are paid anyway too. So only its bound is checked.
    status = "locallyOptimal" if is_asked else found.status
    wrong = fault(built, status, found.objective)
    if wrong:
        return Verdict(case, "false", f"{found.status}, but {wrong}", found.subproblems, seconds)
    return Verdict(case, "certified", found.status, found.subproblems, seconds)


def fault(built: Built, status: str, reported: float | None) -> str:
    """Why a claimed status is false of the model's present values; empty if it is true."""
    truth = built.instance.status
    if truth or status not in SUCCESSES:
        return "" if status == truth else f"the model is {truth or 'feasible and bounded'}"
    point = built.point()
    if reported is None or not np.isfinite([*point, reported]).all():
        return "a value is missing or not finite"
    violation = built.instance.violation(point)
    if violation > ROW_MISS:
        return f"a row is missed by {violation:.3g}"
    objective = built.instance.objective(point)
    return (
        _charge_fault(built)
        or _report_fault(built, objective, reported)
        or _optimum_fault(built, point, objective, status)
    )


def _bound_fault(built: Built, bound: float | None) -> str:
    if bound is None or built.instance.status == "infeasible":
        return ""
    goal = built.goal
    added = goal.constant + sum(each.weight * each.due for each in goal.charges)
    best = -np.inf if built.instance.status else built.instance.best()
    room = GAIN * max(abs(best), LEAST_SIZE) + SOLVER_ERROR * abs(added)
    plain = bound / goal.factor - added
    return (
        ""
        if best == np.inf or plain <= best + room < np.inf
        else f"the bound {plain:.8g} is beyond {best:.8g}"
    )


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


def _optimum_fault(built: Built, point: np.ndarray, objective: float, status: str) -> str:
    too_low = objective - GAIN * max(abs(objective), LEAST_SIZE)
    nearby = built.instance.nearby(point)
    if nearby < too_low:
        return f"a descent goes from {objective:.6g} to {nearby:.6g}"
    if status == "optimal":
        best = built.instance.best()
        if best < too_low:
            return f"{best:.6g} is attained, against {objective:.6g}"
    return ""
