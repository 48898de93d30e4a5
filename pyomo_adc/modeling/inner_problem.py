"""An inner problem as arrays, and the form of them in which its curvature shows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_adc.graph.atoms.quadratic import root
from pyomo_adc.graph.form import Form, add
from pyomo_adc.inner.smooth import SmoothProblem
from pyomo_adc.inner.stack import Stack


@dataclass
class InnerProblem:
    """The term's value is `sense * (the optimal value of data + outer)`."""

    data: Stack | SmoothProblem
    sense: float
    outer: Form
    variables: list[Any]
    rows: list[tuple[Any, Any]]  # each row's constraint, and the right side of its relation
    shift: Any = None  # the user's variables are `y - shift @ inputs`


def decoupled(problem: InnerProblem, square: Any) -> InnerProblem:
    """Move the cost's quadratic in the inputs to `outer`. Where the cost is jointly convex, first
    shift `y` so that it leaves the inputs out: the rules then see that the term is convex."""
    data = problem.data
    assert isinstance(data, Stack)
    if square.any() and data.is_dense and data.shape[3] and data.moves_cost:
        R, C = data.R[0], data.C[0]
        pulled = np.linalg.lstsq(R.T, C, rcond=None)[0]
        rest = square - pulled.T @ pulled
        rest[np.abs(rest) <= 1e-10 * np.abs(square)] = 0.0
        if (
            np.allclose(R.T @ pulled, C, rtol=1e-9, atol=1e-12 * np.abs(C).max())
            and root(rest) is not None
        ):
            shift = np.linalg.lstsq(R, pulled, rcond=None)[0]
            shift[np.abs(shift) < 1e-13 * np.abs(shift).max(axis=0)] = 0.0
            moved = Form(
                0.0, dict(zip(data.inputs[0].tolist(), (-data.c[0] @ shift).tolist(), strict=True))
            )
            problem = replace(
                problem, data=_shifted(data, shift), outer=add([problem.outer, moved]), shift=shift
            )
            square = rest
    if square.any():
        slots = data.inputs[0].tolist()
        rows = [
            Form(0.0, {s: w for s, w in zip(slots, row, strict=True) if w})
            for row in square.tolist()
        ]
        products = [
            (0.5, Form(0.0, {slot: 1.0}), row)
            for slot, row in zip(slots, rows, strict=True)
            if row.linear
        ]
        problem.outer = add([problem.outer, Form(products=products)])
    return problem


def _shifted(data: Stack, shift: Any) -> Stack:
    """In the variables `y + shift @ u`. Bounds that now move with `u` become rows."""
    moves = shift.any(axis=1) & (np.isfinite(data.lower[0]) | np.isfinite(data.upper[0]))
    B = np.vstack([data.B[0], np.eye(len(moves))[moves]])
    A = np.vstack([data.A[0], np.zeros((moves.sum(), shift.shape[1]))])
    pushed = A - B @ shift
    pushed[np.abs(pushed) <= 1e-12 * np.abs(A)] = 0.0
    return replace(
        data,
        C=0 * data.C,
        A=pushed[None],
        B=B[None],
        lo=np.hstack([data.lo, data.lower[:, moves]]),
        hi=np.hstack([data.hi, data.upper[:, moves]]),
        lower=np.where(moves, -np.inf, data.lower),
        upper=np.where(moves, np.inf, data.upper),
    )
