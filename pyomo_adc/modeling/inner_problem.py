"""An inner problem as arrays, and the form of them in which its curvature shows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.factors import root
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.inner.accuracy import ROUNDING, cleaned
from pyomo_adc.inner.matrices import Matrix, as_dense, one, stored, tiled, zeros
from pyomo_adc.inner.roots import solved
from pyomo_adc.inner.stack import Reference, Stack
from pyomo_adc.levels.level import Level
from pyomo_adc.modeling.hints import Scalar
from pyomo_adc.modeling.layout import Layout
from pyomo_adc.nonlinear.problem import Parametric

# After a solve with the inner Hessian, rounding is below this share of an entry's summands.
CANCELLED = 1e-11
RIDGE_SHARES = (0.0, 1 / 32, 1.0)  # of the possible rounding; the least that suffices is added
#: A cost this near to jointly convex is shifted too, or steps would crawl along its flat valley.
NEARLY_CONVEX = 1e-9

#: A row's constraint, and the right side of its relation. Both are None for a kink's row.
RowSource: TypeAlias = tuple[ConstraintData | None, Scalar | None]


@dataclass
class InnerProblem:
    """An inner problem as it was read. The term's value is `sense * (the minimum of data + outer)`,
    where `outer` is the part of the cost that holds no inner variable."""

    data: Stack | Parametric | Level
    sense: float
    outer: Form
    variables: list[VarData]  # the user's; any further ones of `data` stand for kinks
    rows: list[RowSource]
    shift: Matrix | None = None  # the user's variables are `y - shift @ inputs`
    layout: Layout | None = None  # if it was read as a level, though it may have proved an LP
    #: Of a level: its inputs as functions of slots, which are constants in a frozen reading.
    inputs: Affine | None = None


def decoupled(problem: InnerProblem, square: Matrix) -> InnerProblem:
    """Move the cost's quadratic in the inputs, whose Hessian is `square`, to `outer`.

    Where the cost is jointly convex, first complete the square: with `R'R shift = C`, the cost in
    `y + shift @ u` leaves the inputs out, and the rules see that the term is convex.
    """
    data = problem.data
    assert isinstance(data, Stack)
    if not abs(square).sum():
        return problem
    if data.shape[3] and data.moves_cost:
        R, C = (_like(square, one(matrix, 0)) for matrix in (data.R, data.C))
        shift = solved(R.T @ R, C)
        if shift is not None:
            rest = _remainder(square, R, C, shift)
            if root(_ridged(rest, NEARLY_CONVEX * square.diagonal())) is not None:
                problem = _shifted(problem, data, shift)
                square = rest
    slots = data.inputs[0]
    origin = np.zeros(len(slots)) if data.reference is None else data.reference.u[0]
    steps = unstack(Affine.of(slots, 1.0, -origin))
    rows = unstack(Affine.matrix(square, slots, -(square @ origin)))
    products = [
        _half_product(step, row) for step, row in zip(steps, rows, strict=True) if row.linear
    ]
    return replace(problem, outer=add([problem.outer, Form(products=products)]))


def _remainder(square: Matrix, R: Matrix, C: Matrix, shift: Matrix) -> Matrix:
    """`square - C' shift`, made semidefinite if no more than rounding keeps it from being so. That
    rounding is of the summands, which may be far larger than their difference."""
    absorbed = C.T @ shift
    parts = abs(C).T @ abs(shift)
    moved = abs(R) @ abs(shift)
    most = CANCELLED * (abs(square) + parts + parts.T)
    explained = ROUNDING * (abs(square) + moved.T @ moved)
    errors = most.minimum(explained) if sparse.issparse(most) else np.minimum(most, explained)
    rest = cleaned(square - (absorbed + absorbed.T) / 2, errors, 1.0)
    ridge = errors.diagonal() * (abs(rest).sum(axis=0) > 0)
    tries = (_ridged(rest, share * ridge) for share in RIDGE_SHARES)
    return next((each for each in tries if root(each) is not None), rest)


def _ridged(matrix: Matrix, diagonal: Vector) -> Matrix:
    return matrix + _like(matrix, sparse.diags_array(diagonal))


def _half_product(step: Form, row: Form) -> tuple[float, Form, Form]:
    """`step * row / 2`. A row in the step's variable alone gives a square, with no matrix."""
    if row.linear.keys() == step.linear.keys():
        return sum(row.linear.values()) / 2, step, step
    return 0.5, step, row


def _like(model: Matrix, matrix: Matrix) -> Matrix:
    """`matrix`, sparse if `model` is and dense if it is not."""
    return sparse.csr_array(matrix) if sparse.issparse(model) else as_dense(matrix)


def _shifted(problem: InnerProblem, data: Stack, shift: Matrix) -> InnerProblem:
    """The problem in the variables `y + shift @ u`. Bounds that then move with `u` become rows."""
    inputs, variables, _, _ = data.shape
    bounded = np.isfinite(data.lower[0]) | np.isfinite(data.upper[0])
    moves = bounded & (abs(shift).sum(axis=1) > 0)
    bounds = stored(sparse.eye_array(variables, format="csr")[np.flatnonzero(moves)])
    B = _like(shift, one(tiled([[data.B], [bounds]]), 0))
    A = _like(shift, one(tiled([[data.A], [zeros(int(moves.sum()), inputs)]]), 0))
    shifted = replace(
        data,
        C=zeros(variables, inputs),
        A=stored(cleaned(A - B @ shift, abs(A) + abs(B) @ abs(shift), CANCELLED)),
        B=stored(B),
        lo=np.hstack([data.lo, data.lower[:, moves]]),
        hi=np.hstack([data.hi, data.upper[:, moves]]),
        leeway=np.hstack([data.leeway, 0.0 * moves[None, moves]]),
        lower=np.where(moves, -np.inf, data.lower),
        upper=np.where(moves, np.inf, data.upper),
    )
    slopes = data.c
    if data.reference is not None:
        u, y, slopes = data.reference
        shifted = shifted.measured_from(Reference(u, y + shift @ u[0], slopes))
    moved: Vector = -(shift.T @ slopes[0])
    outer = add([problem.outer, *unstack(Affine.matrix(moved[None], data.inputs[0]))])
    return replace(problem, data=shifted, outer=outer, shift=shift)
