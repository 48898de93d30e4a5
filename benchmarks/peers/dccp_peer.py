"""The DC problems in CVXPY, with DCCP, from the same starts."""

from __future__ import annotations

import contextlib
from types import SimpleNamespace

import cvxpy as cp
import dccp  # noqa: F401 (registers the method)
import numpy as np

from ..instances.dc import Problem

CVXPY = SimpleNamespace(
    abs=cp.abs,
    max=cp.maximum,
    exp=cp.exp,
    log=cp.log,
    sqrt=cp.sqrt,
    norm=cp.norm,
    sum_abs=cp.norm1,
    max_abs=lambda v: cp.max(cp.abs(v)),
    sum_squares=cp.sum_squares,
)


def model(problem: Problem):
    """DCCP needs each side to have one curvature, so a true difference goes through `t == f2`."""
    x = cp.Variable(len(problem.start), value=np.array(problem.start, dtype=float))
    (f1, f2) = problem.parts(x, CVXPY)
    (low, high) = problem.bounds
    rows = [left <= right for left, right in problem.rows(x, CVXPY)]
    rows += ([] if low is None else [x >= low]) + ([] if high is None else [x <= high])
    if not isinstance(f1, cp.Expression):
        return cp.Problem(cp.Minimize(f1 - f2), rows), x
    t = cp.Variable(value=float(f2.value))
    return cp.Problem(cp.Minimize(f1 - t), [*rows, t <= f2]), x


def solve(program) -> None:
    """The slack's price starts above 1, or the first subproblem is unbounded in `t`."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        program.solve(method="dccp", solver=cp.CLARABEL, tau_ini=2.0)
