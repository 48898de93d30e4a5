"""The followers' replies while their active limits stay active: one sparse factorisation.

A limit whose price and slack are both zero is *open*: it may go either way. Its multiplier is then
a parameter, beside the leader's variables. So is each unknown that the equations leave undecided,
as at a tie, and its equation then constrains the parameters.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Indices, Mask, Vector
from pyomo_adc.convex.rank import NOISE, RegularPart
from pyomo_adc.leader.followers import Conditions, Reply

OPEN = 1e-9  # of its size: a price or a slack that only a solver's error keeps from zero


class Face:
    """The unknowns as functions of the parameters: the inputs, and then the unknowns `loose`."""

    def __init__(self, conditions: Conditions, opened: Mask | bool = False) -> None:
        """`opened` marks limits that are to be open in any case. Raises `SolverFailure` if the
        equations cannot be factorised."""
        self.conditions = conditions
        self.followers = followers = conditions.followers
        width = followers.width
        self.signs, prices, slacks = conditions.pairs
        is_equality = followers.low == followers.high
        self.is_open = ~is_equality & (opened | (np.maximum(prices, slacks) <= OPEN))
        self.is_active = is_equality | (~self.is_open & (prices > slacks))
        self._is_priced = self.is_active | (self.is_open & (prices > NOISE))
        self.sides = np.where(self.signs > 0, followers.high, followers.low)
        #: The variables that an active bound holds. Their equations give those bounds' multipliers.
        self._held = np.flatnonzero(self.is_active[followers.bounds])
        self._holding = width + followers.bounds[self._held]
        is_solved = np.append(np.ones(width, dtype=bool), self.is_active)
        is_solved[self._held] = is_solved[self._holding] = False
        at = np.flatnonzero(is_solved)
        self._part = RegularPart(
            conditions.slopes.matrix[at][:, at],
            np.where(at < width, 1.0, -1.0),
            np.sqrt(conditions.sizes / conditions.level_sizes)[at],
            np.bincount(followers.owners[at]),
        )
        self._solved = at[self._part.kept]
        is_solved[self._solved] = False
        #: The unknowns that the equations leave undecided.
        self.undecided = np.flatnonzero(is_solved)
        self.loose = np.append(self.undecided, width + np.flatnonzero(self.is_open))

    @cached_property
    def step(self) -> Vector:
        """Newton's step in the unknowns, with the parameters held."""
        conditions = self.conditions
        width = self.followers.width
        step = np.zeros(len(self.misses))
        step[width:] = -conditions.reply.multipliers * ~self._is_priced
        step[self._held] = -self.misses[self._holding]
        matrix = conditions.slopes.matrix
        step[self._solved] = -self._part.solve((self.misses + matrix @ step)[self._solved])
        step[self._holding] = -(self.misses + matrix @ step)[self._held]
        return step

    @cached_property
    def misses(self) -> Vector:
        """The equations' values: the Lagrangian's gradient, and each limit less its side."""
        sides = np.where(np.isfinite(self.sides), self.sides, 0.0)
        return np.append(self.conditions.stationarity, self.conditions.limits - sides)

    def moved(self, values: Vector, step: Vector) -> Reply:
        """The reply after a `step` in the unknowns, with the leader's variables from `values`."""
        followers = self.followers
        y = self.conditions.y + step[: followers.width]
        y[self._held] = self.sides[followers.bounds[self._held]]
        multipliers = self.conditions.reply.multipliers + step[followers.width :]
        return self.conditions.snapped(values, y, multipliers)

    def slopes(self, loose: Indices) -> sparse.csr_array:
        """The derivatives of all unknowns by the inputs, and by these of the `loose` ones."""
        own = self.conditions.slopes
        count = own.by_inputs.shape[1]
        size = own.matrix.shape[0]
        places = loose, count + np.arange(len(loose))
        direct = sparse.csr_array((np.ones(len(loose)), places), shape=(size, count + len(loose)))
        solved = self._part.solve_many(-self.level_slopes(direct, self._solved))
        slopes = direct + _placed(solved, self._solved, size)
        return slopes - _placed(self.level_slopes(slopes, self._held), self._holding, size)

    def level_slopes(self, slopes: sparse.csr_array, which: Indices) -> sparse.csr_array:
        """The derivatives of some equations, given the `slopes` of the unknowns."""
        own = self.conditions.slopes
        direct = own.by_inputs[which]
        direct.resize(len(which), slopes.shape[1])
        rows = own.matrix[which]
        total = rows @ slopes + direct
        return total * (abs(total) > NOISE * (abs(rows) @ abs(slopes) + abs(direct)))

    def adjoint(self, gradient: Vector) -> Vector:
        """Weights on the equations, by which their errors change `gradient @ unknowns`."""
        weights = np.zeros(len(gradient))
        weights[self._held] = -gradient[self._holding]
        rest = gradient + self.conditions.slopes.matrix @ weights
        weights[self._solved] = -self._part.solve(rest[self._solved])
        return weights


def _placed(rows: sparse.csr_array, places: Indices, height: int) -> sparse.csr_array:
    """A taller matrix with these rows at those places."""
    entries = rows.tocoo()
    where = places[entries.row], entries.col
    return sparse.csr_array((entries.data, where), shape=(height, rows.shape[1]))
