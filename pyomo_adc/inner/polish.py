"""The exact solution of one block on a guess of its active sides.

With `F` the free variables and `W` the rows that are held at a side `b`, Newton's method solves

    [0    R_F'  B_WF'] [y_F ]   [-cost_F]
    [R_F  -I    0    ] [w   ] = [0      ]     (less the parts of the variables on their bounds)
    [B_WF 0     0    ] [mu_W]   [b_W    ]

Surplus rows, which depend on the others, get no multiplier. Surplus variables, which a direction
without curvature leaves open, keep their values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.elimination import saddle_factors
from pyomo_adc.convex.equilibration import ruiz_factors
from pyomo_adc.inner.accuracy import EPSILON, NOISE, cleaned
from pyomo_adc.inner.problems import Answer, Problems

SHIFT = 1e-14  # on the diagonal, so that a singular matrix can be factorised
DEPENDENT = 1e-11  # a pivot below this is the shift's, and not the matrix's
NEWTON_STEPS = 4  # each gains at least the digits between the two numbers above
PROBES = 3  # random perturbations, of which the largest shows how far rounding carries
MARGINS = (16.0, 1.0, 0.0)  # times a number's estimated error; the probes can miss it either way
ILL_CONDITIONED = 1e-11  # of the largest entry: an error past this excuses no residual
SPARSE_PIVOT = 0.1  # the share of a column's largest entry that a pivot needs: the usual choice
EXCHANGE_WORK = 1e10  # row exchanges alone show the rank, which is worth a few seconds


class Polished(NamedTuple):
    """The solution on a face, and the optimum if that face has it.

    Where large rows determine the variables of small ones, no point of a face may pass the test
    exactly. Then `exact` is false, and `optimum` passes but for the rounding error of its solve.
    """

    solution: Answer  # it may be outside the bounds
    optimum: Answer | None
    exact: bool


class Face:
    """The module's linear system, factorised for one choice of active sides.

    For each variable and row, `sides` is +1 if it is held at its upper side and -1 at its lower.
    """

    def __init__(self, problem: Problems, sides: Vector) -> None:
        self._problem = problem
        held = sides != 0
        self._held = held
        self._values = np.where(held, np.where(sides > 0, problem.upper[0], problem.lower[0]), 0.0)
        width = problem.width
        squares = problem.R.entries
        self._norm = float(positive(np.abs(squares.values).max(initial=0.0)))
        self._squares = squares * (1 / self._norm)
        self._system = _system(self._squares, problem.B.entries, width)
        unknown = np.concatenate([~held[:width], np.ones(len(squares), bool), held[width:]])
        self._factors = _Factors(self._system, unknown, width)

    def optimum(self, y: Vector) -> Polished:
        """Minimise the cost on the face from `y`, and test whether that solves the whole block.
        Entries that are mere rounding become zero, unless that fails the test."""
        problem = self._problem
        width = problem.width
        unit = self._norm**2
        none = np.zeros(len(self._squares))
        right = np.concatenate([-problem.cost[0] / unit, none, self._values[width:]])
        given = np.concatenate([problem.cost_parts[0] / unit, none, problem.side_parts[0]])
        start = np.where(self._held[:width], self._values[:width], y[0])
        solution, noise = self._solve(start, right, given)
        candidates = [self._tidied(solution, margin * noise) for margin in MARGINS]
        inside = [Answer(problem.clipped(each.y), each.mu) for each in candidates]
        for answer in inside:
            if problem.residuals(answer).optimal[0]:
                return Polished(answer, answer, True)
        noises = self._split(MARGINS[0] * noise)
        errors = Answer(_capped(noises.y, inside[0].y), _capped(noises.mu, inside[0].mu))
        nearly = problem.residuals(inside[0], errors).optimal[0]
        return Polished(candidates[0], inside[0] if nearly else None, False)

    def flat_direction(self, variable: int) -> Vector:
        """The direction within the face, without curvature, in which a surplus variable rises."""
        start = np.zeros(self._problem.width)
        start[variable] = 1.0
        zeros = np.zeros(len(self._system))
        return cleaned(*self._solve(start, zeros, zeros), MARGINS[0])[None, : len(start)]

    def _split(self, solution: Vector) -> Answer:
        """`y` and `mu`, from a solution `(y, w, mu)` of the system with the normalised `R`."""
        width = self._problem.width
        prices = solution[None, width + len(self._squares) :] * self._norm**2
        return Answer(solution[None, :width], prices)

    def _tidied(self, solution: Vector, noise: Vector) -> Answer:
        """The answer with each entry that is within its `noise` of zero, or of a bound, put
        there."""
        problem = self._problem
        answer = self._split(cleaned(solution, noise, 1.0))
        for side in (problem.lower, problem.upper):
            bound = side[:, : problem.width]
            np.copyto(answer.y, bound, where=np.abs(answer.y - bound) <= noise[: problem.width])
        return answer

    def _solve(self, y: Vector, right: Vector, given: Vector) -> tuple[Vector, Vector]:
        """Solve `system @ solution = right` by iterative refinement from `y`. Returns the solution
        and an estimate of each entry's rounding error. `given` holds the parts of `right`."""
        solution = np.concatenate([y, self._squares(y), np.zeros(self._problem.B.height)])
        sizes = self._system.magnitudes
        for _ in range(NEWTON_STEPS):
            parts = sizes(np.abs(solution)) + given
            step = self._factors.solve(cleaned(right - self._system(solution), parts, EPSILON))
            solution += step
            if not step.any():
                break
        perturbations = np.random.default_rng(0).standard_normal((PROBES, len(parts)))
        probes = [np.abs(self._factors.solve(parts * each)) for each in perturbations]
        noise = np.maximum(NOISE * np.max(probes, axis=0), 2 * np.abs(step))
        # An entry whose parts are all zero still gets what refinement leaves of the others' errors.
        for kind in np.split(noise, [len(y)]):
            np.maximum(kind, EPSILON * kind.max(initial=0.0), out=kind)
        return solution, noise


def _capped(errors: Vector, values: Vector) -> Vector:
    """The `errors` of `values`, cut back to the most that may excuse a residual."""
    return np.minimum(errors, ILL_CONDITIONED * np.abs(values).max(initial=0.0))


def _system(squares: Affine, rows: Affine, width: int) -> Affine:
    """The symmetric matrix `[0, R', B'; R, -I, 0; B, 0, 0]`, for all variables and rows."""
    below = Affine.stack([squares, rows])
    roots = width + np.arange(len(squares))
    return Affine(
        np.concatenate([width + below.rows, below.columns, roots]),
        np.concatenate([below.columns, width + below.rows, roots]),
        np.concatenate([below.values, below.values, -np.ones(len(roots))]),
        np.zeros(width + len(below)),
    )


class _Factors:
    """LU factors of a nonsingular principal part of `system`, as large as `unknown` allows.

    Independent columns of a symmetric matrix that span it give such a part. The first `width`
    unknowns are the variables.
    """

    def __init__(self, system: Affine, unknown: Mask, width: int) -> None:
        self._width = width
        self._unknown = np.flatnonzero(unknown)
        while len(self._unknown):
            pivots = self._factorise(system)
            if (pivots > DEPENDENT).all():
                break
            self._unknown = self._unknown[pivots > DEPENDENT]

    def solve(self, right: Vector) -> Vector:
        """The solution on the principal part, with zeros for the other unknowns."""
        solution = np.zeros(len(right))
        if len(self._unknown):
            scaled = self._lu.solve(right[self._unknown] * self._scale)
            solution[self._unknown] = scaled * self._scale
        return solution

    def _factorise(self, system: Affine) -> Vector:
        """Equilibrate, shift and factorise the present part. Returns each column's `|pivot|`."""
        size = len(self._unknown)
        places = np.full(len(system), -1)
        places[self._unknown] = np.arange(size)
        kept = system.entries((places[system.rows] >= 0) & (places[system.columns] >= 0))
        part = Affine(places[kept.rows], places[kept.columns], kept.values, np.zeros(size))
        self._scale = ruiz_factors(part.largest, np.ones(size))
        part.values = part.values * self._scale[part.rows] * self._scale[part.columns]
        shifts = np.random.default_rng(0).uniform(SHIFT, 2 * SHIFT, size)  # so that none cancel
        shifted = part + Affine.of(np.arange(size), shifts)
        starts, indices, data = shifted.compressed(size)
        matrix = sparse.csc_array(
            (data, indices.astype(np.intc), starts.astype(np.intc)), shape=(size, size)
        )
        signs = np.where(self._unknown < self._width, 1.0, -1.0)
        found = saddle_factors(matrix, signs, EXCHANGE_WORK, SPARSE_PIVOT)
        if found is None:  # singular in spite of the shift: nothing can be solved for
            return np.zeros(size)
        self._lu = found
        return np.abs(found.lu.U.diagonal())[found.turns]
