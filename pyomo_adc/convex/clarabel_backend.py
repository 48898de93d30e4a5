"""Clarabel: quadratic costs, and second-order, exponential and power cones."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import clarabel
import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.program import Kind, Program, Rows
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.watch import afford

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
REDUCED_ACCURACY = 1e-6  # the least at which a point is still of use, as `INACCURATE`
FAR_BOUND = 100.0  # a further bound's row is scaled down to this, or it would spoil the accuracy
TRIPLE = 3  # the dimension of an exponential or a power cone
SETUP_WORK = 500  # for each entry, to sort it and to order the factors
#: The work of factors with `n` entries is at most this times `n**1.5`, as if they were dense.
FILL_WORK = 0.02
#: A solve needs about so many factorisations. Clarabel reads the clock only between them, so it
#: then overruns by no more than a tenth of the time that was left.
FEWEST_FACTORS = 10

#: Functions that must lie in the cones, the cones, and how their duals give the rows' multipliers.
Conic = tuple[Affine, list[object], Callable[[Vector], Vector]]


class Clarabel:
    """The back end for conic programs. `options` are attributes of Clarabel's settings."""

    name = "clarabel"

    def __init__(self, options: Mapping[str, object] | None = None) -> None:
        self.options = options or {}

    def takes(self, kinds: set[Kind], quadratic_cost: bool) -> bool:
        return Kind.SMOOTH not in kinds

    def solve(self, program: Program, seconds: float) -> Solution:
        """Solve `min q'z + z'Pz / 2` with each block's functions in its cones."""
        parts = [CONES[block.kind](block) for block in program.blocks] + _bounds(program)
        members = Affine.stack([part[0] for part in parts])
        cones = [cone for part in parts for cone in part[1]]
        cost, hessian = program.quadratic_cost()
        afford(SETUP_WORK * (len(members.values) + len(hessian.values)))
        data = (_matrix(hessian, program.width), cost, _matrix(-members, program.width))
        settings = quiet_settings(seconds, self.options)
        solver = clarabel.DefaultSolver(*data, members.constant, cones, settings)
        if np.isfinite(seconds):
            afford(FEWEST_FACTORS * FILL_WORK * solver.get_info().linsolver.nnzL ** 1.5)
        result = solver.solve()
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


def quiet_settings(seconds: float, options: Mapping[str, object]) -> clarabel.DefaultSettings:
    """Settings for one silent thread at high accuracy, which `options` override."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.time_limit = seconds
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = ACCURACY
    settings.reduced_tol_gap_abs = REDUCED_ACCURACY
    settings.reduced_tol_gap_rel = REDUCED_ACCURACY
    settings.reduced_tol_feas = REDUCED_ACCURACY
    for name, value in options.items():
        setattr(settings, name, value)
    return settings


def _matrix(functions: Affine, width: int) -> sparse.csc_array:
    starts, rows, values = functions.compressed(width)
    matrix = sparse.csc_array((values, rows, starts), shape=(len(functions), width))
    matrix.has_canonical_format = True
    return matrix


def _bounds(program: Program) -> list[Conic]:
    """The columns' bounds as cones: the zero cone for fixed ones, and the orthant for others."""
    lower = program.columns.lower
    upper = program.columns.upper
    fixed = np.flatnonzero(lower == upper)
    sides = []
    for sign, bound in ((1.0, lower), (-1.0, upper)):
        at = np.flatnonzero(np.isfinite(bound) & (lower != upper))
        shrink = sign / np.maximum(1.0, -sign * bound[at] / FAR_BOUND)
        sides.append(Affine.of(at, shrink, -shrink * bound[at]))
    room = Affine.stack(sides)
    parts: list[Conic] = [
        (Affine.of(fixed, 1.0, -lower[fixed]), [clarabel.ZeroConeT(len(fixed))], np.asarray),
        (room, [clarabel.NonnegativeConeT(len(room))], np.asarray),
    ]
    return [part for part in parts if len(part[0])]


def _interleaved(heads: list[Affine], block: Rows, tail: Affine) -> tuple[Affine, Indices, Indices]:
    """The members of one cone per row, where each cone starts, and its length.

    A row's cone holds its function of each of the `heads`, and then its functions of `tail`.
    """
    lengths = np.bincount(block.owners, minlength=len(block)) + len(heads)
    starts = np.cumsum(lengths) - lengths
    places = [starts + at for at in range(len(heads))]
    places.append(np.arange(len(tail)) + len(heads) * (block.owners + 1))
    members = Affine.stack([*heads, tail]).gathered(np.concatenate(places), int(lengths.sum()))
    return members, starts, lengths


def _squares(block: Rows) -> Conic:
    """`|a|^2 <= t` is the second-order cone `|(t - 1) / 2, a| <= (t + 1) / 2`."""
    half = block.linear * -0.5
    members, starts, lengths = _interleaved([half + 0.5, half - 0.5], block, block.arguments)
    cones = [clarabel.SecondOrderConeT(length) for length in lengths.tolist()]
    return members, cones, lambda duals: (duals[starts] + duals[starts + 1]) / 2


def _norm(block: Rows) -> Conic:
    """`|a| <= t` is a second-order cone as it stands."""
    members, starts, lengths = _interleaved([-block.linear], block, block.arguments)
    cones = [clarabel.SecondOrderConeT(length) for length in lengths.tolist()]
    return members, cones, lambda duals: duals[starts]


def _triples(block: Rows, argument: Indices, one: Indices, bound: Indices, sign: Vector) -> Affine:
    """Three functions per row, with the argument, 1 and `sign * bound` at the given places."""
    starts = TRIPLE * np.arange(len(block))
    parts = [block.arguments, Affine.constants(np.ones(len(block))), block.linear * -sign]
    places = np.concatenate([starts + argument, starts + one, starts + bound])
    return Affine.stack(parts).gathered(places, TRIPLE * len(block))


def _exp(block: Rows) -> Conic:
    """`exp(a) <= t` puts `(a, 1, t)` in the cone `y exp(x / y) <= z`."""
    zeros = np.zeros(len(block), dtype=np.intp)
    members = _triples(block, zeros, zeros + 1, zeros + 2, zeros + 1.0)
    return members, [clarabel.ExponentialConeT() for _ in zeros], lambda duals: duals[2::TRIPLE]


def _power(block: Rows) -> Conic:
    """The argument, 1 and the bound go into the cone `x**alpha * y**(1 - alpha) >= |z|`, in an
    order that depends on the exponent."""
    p = block.exponents
    high = p > 1
    root = (p > 0) & (p < 1)
    argument = np.select([high, root], [2, 0], 1)
    one = np.where(p < 0, 2, 1)
    bound = np.where(root, 2, 0)
    sign = np.where(root, -1.0, 1.0)
    alphas = np.select([high, root], [1 / p, p], 1 / (1 - p))
    cones = [clarabel.PowerConeT(alpha) for alpha in alphas.tolist()]
    at = TRIPLE * np.arange(len(block)) + bound
    return _triples(block, argument, one, bound, sign), cones, lambda duals: sign * duals[at]


def _entropy(block: Rows) -> Conic:
    """`a log(a / b) <= t` puts `(-t, a, b)` in the cone `y exp(x / y) <= z`."""
    members, starts, _ = _interleaved([block.linear], block, block.arguments)
    return members, [clarabel.ExponentialConeT() for _ in starts], lambda duals: -duals[starts]


def _mean(block: Rows) -> Conic:
    """`a**p b**(1 - p) >= z` as a power cone. That cone bounds `|z|`, which loses nothing, since
    the bound of a mean gains nothing by being negative."""
    starts = TRIPLE * np.arange(len(block))
    places = np.append(np.arange(2 * len(block)) + block.owners, starts + 2)
    members = Affine.stack([block.arguments, block.linear]).gathered(places, TRIPLE * len(block))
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
