"""Stationarity on one smooth piece, column by column, as a backward error.

With multipliers `y` of the right signs and a negligible step `d`, each column must have

    |c + J'y + Hd|  <=  1e-13 (|c| + |J|'|y| + |H||d|)  +  the rounding of parts that cancelled.

How `y` and `d` were found does not matter: the test is plain arithmetic.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_adc.audit.system import System
from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.kkt import solve_kkt
from pyomo_adc.convex.nonnegative import Matrix, closest_combination, row_maxima, scaled
from pyomo_adc.graph.sample import ROUNDING

#: Of a column's contributions. More would excuse a real slope beside a large unavoidable cost.
RELATIVE = 1e-13
#: A step that a Hessian vouches for changes no second derivative by more than this share.
VALID = 1e-3
#: Damping may use up this share of the allowance, and a smaller residual asks for no step.
DAMPING = 0.1
#: Damping takes a variable that may not move at all to move by this share of its length.
STIFFEST = 1e-9
#: Newton's method only corrects multipliers. If they grow by more, dependent rows are cancelling.
MOST_GROWTH = 10.0
ACTIVE_SET_CHANGES = 4  # in one step; near a stationary point the first guess is nearly right


@dataclass(frozen=True)
class Piece:
    """One smooth piece of a local model: the rows that it holds, and those that are tight."""

    rows: Mask
    tight: Mask


@dataclass(frozen=True)
class Allowed:
    """What the test forgives in each column: the longest negligible step, and a further slope."""

    step: Vector
    slope: Vector | float = 0.0  # beyond rounding


@dataclass(frozen=True)
class Balance:
    """The test of `c + J'y + Hd = 0` on one piece, with the multipliers `y` and the step `d` that
    it used."""

    multipliers: Vector
    step: Vector  # Newton's
    direction: Vector  # of descent, if the first-order terms do not balance
    residual: Vector  # c + J'y
    contributions: Vector  # |c| + |J|'|y|
    failing: Mask  # by column
    hessian: Matrix
    holds: bool  # no column fails, and the Hessian is valid over the step


def balance(
    system: System, piece: Piece, lengths: Vector, allowed: Allowed, passes: int = 1
) -> Balance:
    """Look for multipliers and a step that pass the test on `piece`.

    The first pass weighs the columns by `lengths`. Each further pass divides each column by the
    contributions that the pass before found, so that large columns do not hide small ones.
    """
    weights = lengths
    for left in reversed(range(passes)):
        fitted, direction = _multipliers(system, piece, weights)
        hessian = system.hessian(fitted)
        step, corrected = _step(system, piece, hessian, fitted, lengths, allowed)
        row_sizes = row_maxima(system.sizes, weights)
        parts = _allowance(system, fitted)[0] + abs(hessian) @ np.abs(step)
        needed = ((parts + system.gross_cost) * weights).max(initial=0.0)
        if (np.abs(corrected) * row_sizes).max(initial=0.0) > MOST_GROWTH * needed > 0:
            corrected = fitted  # rows that nearly cancel would excuse any slope
        found = _tested(system, hessian, corrected, step, direction, allowed)
        for multipliers in _others(system, found, fitted, weights) if found.failing.any() else ():
            other = _tested(system, hessian, multipliers, step, direction, allowed)
            if other.holds:
                return other
        if found.holds or not left:
            break
        parts = np.abs(system.cost) + system.sizes.T @ np.abs(fitted)
        parts = parts + abs(hessian) @ allowed.step * VALID**-1 + allowed.slope * RELATIVE**-0.5
        weights = system.completed(np.where(parts > 0, 1 / parts, 0.0))
    return found


def _multipliers(system: System, piece: Piece, weights: Vector) -> tuple[Vector, Vector]:
    """The `y` of the right signs that minimises `|weights * (c + J'y)|`, and the direction of
    descent that its residual gives."""
    holding = piece.rows.copy()
    holding[system.factor_rows] = False  # they only name a sum, so they hold no slope back
    rows = np.flatnonzero(holding)
    # A row is sized by its parts, so that one whose parts cancel cannot carry a huge multiplier.
    factors = 1 / positive(row_maxima(system.gross[rows], weights))
    matrix = scaled(system.jacobian[rows], factors, weights)
    target = -system.cost * weights
    found, direction = closest_combination(matrix, target, piece.tight[rows], system.local.watch)
    multipliers = np.zeros(len(piece.rows))
    multipliers[rows] = found * factors
    return multipliers, direction * weights


def _others(system: System, found: Balance, fitted: Vector, weights: Vector) -> Iterator[Vector]:
    """Other multipliers to test: the `fitted` ones, and both sets with tiny entries set to zero.

    Dependent rows put noise into Newton's multipliers, and a column to which nothing else
    contributes would fail by that noise alone.
    """
    yield fitted
    for multipliers in (found.multipliers, fitted):
        sizes = np.abs(multipliers) * row_maxima(system.sizes, weights)
        is_noise = (sizes > 0) & (sizes <= RELATIVE * (found.contributions * weights).max())
        if is_noise.any():
            yield np.where(is_noise, 0.0, multipliers)


def _allowance(system: System, multipliers: Vector) -> tuple[Vector, Vector]:
    """Each column's contributions, and the residual that rounding explains."""
    sizes = np.abs(multipliers)
    contributions = np.abs(system.cost) + system.sizes.T @ sizes
    gross = system.gross_cost + system.gross.T @ sizes
    return contributions, RELATIVE * contributions + ROUNDING * gross


def _step(
    system: System,
    piece: Piece,
    hessian: Matrix,
    multipliers: Vector,
    lengths: Vector,
    allowed: Allowed,
) -> tuple[Vector, Vector]:
    """The step that solves the damped quadratic model on `piece`, and its multipliers. It is found
    by Newton steps, with a few changes of the active set."""
    allowance = DAMPING * (_allowance(system, multipliers)[1] + allowed.slope)
    damping = allowance / np.maximum(allowed.step, STIFFEST * lengths)
    damped = hessian + (sparse.diags_array if sparse.issparse(hessian) else np.diag)(damping)
    working = piece.rows & (piece.tight | (multipliers > 0) | (system.residuals > 0))
    step: Vector = np.zeros(system.width)
    for _ in range(ACTIVE_SET_CHANGES):
        rows = np.flatnonzero(working)
        found = multipliers * working
        gradient = system.cost + system.jacobian.T @ found
        gradient[np.abs(gradient) <= allowance] = 0.0
        if not gradient.any() and not system.residuals[rows].any():
            return np.zeros(system.width), found
        sides = -np.append(gradient, system.residuals[rows])
        solution = solve_kkt(damped, system.jacobian[rows], sides, lengths, system.local.watch)
        step = solution[: system.width]
        found[rows] += solution[system.width :]
        levels = system.residuals + system.jacobian @ step
        crossed = piece.rows & ~working & (levels > RELATIVE * (system.sizes @ np.abs(step)))
        wrong = ~piece.tight & (found < 0)
        if not (crossed | wrong).any():
            break
        working = working & ~wrong if wrong.any() else working | crossed
    # A factor's column is in one row alone, so it gives that multiplier without the solve's error.
    found[system.factor_rows] = hessian[system.factor_columns] @ step
    return step, np.where(wrong, 0.0, found)


def _tested(
    system: System,
    hessian: Matrix,
    multipliers: Vector,
    step: Vector,
    direction: Vector,
    allowed: Allowed,
) -> Balance:
    """Test `|c + J'y + Hd| <= allowance` in each column, with `d` cut to a negligible length."""
    sizes = abs(hessian)
    # A variable at zero is as uncertain as those that it is coupled with make it.
    diagonal = sizes.diagonal()
    coupled = (sizes @ allowed.step) * VALID / np.where(diagonal > 0, diagonal, np.inf)
    longest = np.where(allowed.step > STIFFEST * coupled, allowed.step, coupled * VALID)
    kept = np.clip(step, -longest, longest)
    contributions, allowance = _allowance(system, multipliers)
    residual = system.cost + system.jacobian.T @ multipliers
    allowance = allowance + RELATIVE * (sizes @ np.abs(kept)) + allowed.slope
    failing = ~(np.abs(residual + hessian @ kept) <= allowance)
    unbalanced = ~(np.abs(residual) <= allowance)
    if not unbalanced.any() or (kept == step).all():
        failing &= unbalanced  # a column that balances here does not answer for the step's noise
    holds = not failing.any() and not system.leaves_validity(step, multipliers, VALID)
    return Balance(multipliers, step, direction, residual, contributions, failing, hessian, holds)
