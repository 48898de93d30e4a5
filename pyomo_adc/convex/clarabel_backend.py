"""Clarabel: quadratic costs, and second-order, exponential and power cones."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.program import Kind, Program, Rows
from pyomo_adc.convex.solution import Solution, Status

# Every other status (MaxIterations, MaxTime, NumericalError, InsufficientProgress, Unsolved,
# CallbackTerminated and the two AlmostInfeasible ones) proves nothing.
STATUSES = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.INACCURATE,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}
ACCURACY = 1e-10  # asked for
CLARABELS_OWN_ACCURACY = 1e-8  # good enough

#: Functions that must lie in the cones, the cones, and how their duals give the rows' multipliers.
Conic = tuple[Affine, list[Any], Callable[[Vector], Vector]]


class Clarabel:
    name = "clarabel"

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        self.options = options or {}
        self.seconds = 0.0

    def takes(self, kinds: set[Kind], quadratic_cost: bool) -> bool:
        return Kind.SMOOTH not in kinds

    def solve(self, program: Program, seconds: float) -> Solution:
        parts = [CONES[block.kind](block) for block in program.blocks] + _bounds(program)
        members = Affine.stack([part[0] for part in parts])
        cones = [cone for part in parts for cone in part[1]]
        cost, hessian = program.quadratic_cost()
        data = (_matrix(hessian, program.width), cost, _matrix(-members, program.width))
        settings = quiet_settings(seconds, self.options)
        began = time.perf_counter()
        result = clarabel.DefaultSolver(*data, members.constant, cones, settings).solve()
        self.seconds += time.perf_counter() - began
        message = str(result.status)
        solution = Solution(STATUSES.get(message, Status.FAILED), message=message)
        if solution.has_point:
            gap = abs(result.obj_val - result.obj_val_dual) / max(1.0, abs(result.obj_val))
            if max(gap, result.r_prim, result.r_dual) <= CLARABELS_OWN_ACCURACY:
                solution.status = Status.OPTIMAL
            solution.point = np.array(result.x)
            duals = np.array(result.z)
            solution.bound = result.obj_val_dual + program.objective(np.zeros(program.width))
            for block, (functions, _, multipliers) in zip(program.blocks, parts, strict=False):
                solution.multipliers[block] = multipliers(duals[: len(functions)])
                duals = duals[len(functions) :]
        return solution


def quiet_settings(seconds: float, options: dict[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.time_limit = seconds
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = ACCURACY
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-6
    for name, value in options.items():
        setattr(settings, name, value)
    return settings


def _matrix(functions: Affine, width: int) -> sparse.csc_array:
    starts, rows, values = functions.compressed(width)
    matrix = sparse.csc_array((values, rows, starts), shape=(len(functions), width))
    matrix.has_canonical_format = True
    return matrix


def _bounds(program: Program) -> list[Conic]:
    lower = program.columns.lower
    upper = program.columns.upper
    fixed = np.flatnonzero(lower == upper)
    sides = []
    for sign, bound in ((1.0, lower), (-1.0, upper)):
        at = np.flatnonzero(np.isfinite(bound) & (lower != upper))
        shrink = sign / np.maximum(1.0, -sign * bound[at] / 100)  # far bounds spoil accuracy
        sides.append(Affine.of(at, shrink, -shrink * bound[at]))
    room = Affine.stack(sides)
    parts: list[Conic] = [
        (Affine.of(fixed, 1.0, -lower[fixed]), [clarabel.ZeroConeT(len(fixed))], np.asarray),
        (room, [clarabel.NonnegativeConeT(len(room))], np.asarray),
    ]
    return [part for part in parts if len(part[0])]


def _interleaved(heads: list[Affine], block: Rows, tail: Affine) -> tuple[Affine, Indices, Indices]:
    """For each row: its entry of each of `heads`, then its entries of `tail`."""
    lengths = np.bincount(block.owners, minlength=len(block)) + len(heads)
    starts = np.cumsum(lengths) - lengths
    places = [starts + at for at in range(len(heads))]
    places.append(np.arange(len(tail)) + len(heads) * (block.owners + 1))
    members = Affine.stack([*heads, tail]).gathered(np.concatenate(places), int(lengths.sum()))
    return members, starts, lengths


def _squares(block: Rows) -> Conic:
    half = block.linear * -0.5
    members, starts, lengths = _interleaved([half + 0.5, half - 0.5], block, block.arguments)
    cones = [clarabel.SecondOrderConeT(length) for length in lengths.tolist()]
    return members, cones, lambda duals: (duals[starts] + duals[starts + 1]) / 2


def _norm(block: Rows) -> Conic:
    members, starts, lengths = _interleaved([-block.linear], block, block.arguments)
    cones = [clarabel.SecondOrderConeT(length) for length in lengths.tolist()]
    return members, cones, lambda duals: duals[starts]


def _triples(block: Rows, argument: Indices, one: Indices, bound: Indices, sign: Vector) -> Affine:
    """Three functions per row, with the argument, 1 and `sign * bound` at the given places."""
    starts = 3 * np.arange(len(block))
    parts = [block.arguments, Affine.constants(np.ones(len(block))), block.linear * -sign]
    places = np.concatenate([starts + argument, starts + one, starts + bound])
    return Affine.stack(parts).gathered(places, 3 * len(block))


def _exp(block: Rows) -> Conic:
    zeros = np.zeros(len(block), dtype=np.intp)
    members = _triples(block, zeros, zeros + 1, zeros + 2, zeros + 1.0)
    return members, [clarabel.ExponentialConeT() for _ in zeros], lambda duals: duals[2::3]


def _power(block: Rows) -> Conic:
    """The cone is `x**alpha * y**(1 - alpha) >= |z|`."""
    p = block.exponents
    high = p > 1
    root = (p > 0) & (p < 1)
    argument = np.select([high, root], [2, 0], 1)
    one = np.where(p < 0, 2, 1)
    bound = np.where(root, 2, 0)
    sign = np.where(root, -1.0, 1.0)
    alphas = np.select([high, root], [1 / p, p], 1 / (1 - p))
    cones = [clarabel.PowerConeT(alpha) for alpha in alphas.tolist()]
    at = 3 * np.arange(len(block)) + bound
    return _triples(block, argument, one, bound, sign), cones, lambda duals: sign * duals[at]


def _entropy(block: Rows) -> Conic:
    """The cone is `y exp(x / y) <= z`."""
    members, starts, _ = _interleaved([block.linear], block, block.arguments)
    return members, [clarabel.ExponentialConeT() for _ in starts], lambda duals: -duals[starts]


def _mean(block: Rows) -> Conic:
    """The power cone bounds `|z|`. That is no more than `z` asks: a mean's bound gains nothing by
    being negative."""
    starts = 3 * np.arange(len(block))
    places = np.append(np.arange(2 * len(block)) + block.owners, starts + 2)
    members = Affine.stack([block.arguments, block.linear]).gathered(places, 3 * len(block))
    cones = [clarabel.PowerConeT(power) for power in block.exponents.tolist()]
    return members, cones, lambda duals: -duals[starts + 2]


CONES: dict[Kind, Callable[[Rows], Conic]] = {
    Kind.EQUAL: lambda block: (-block.linear, [clarabel.ZeroConeT(len(block))], np.asarray),
    Kind.LINEAR: lambda block: (-block.linear, [clarabel.NonnegativeConeT(len(block))], np.asarray),
    Kind.SQUARES: _squares,
    Kind.NORM: _norm,
    Kind.EXP: _exp,
    Kind.POWER: _power,
    Kind.ENTROPY: _entropy,
    Kind.MEAN: _mean,
}
