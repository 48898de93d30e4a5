"""The Lagrangian's Hessian by the variables, and a convex quadratic that stands for it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.steps.projection import NEAR
from pyomo_adc.audit.system import DENSE_FACTORS, System
from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.conditioning import curvature_units
from pyomo_adc.convex.elimination import eigenpairs
from pyomo_adc.convex.factors import root
from pyomo_adc.convex.long_squares import LONG
from pyomo_adc.convex.nonnegative import Matrix
from pyomo_adc.graph.composition import expand
from pyomo_adc.graph.local import Bends, LocalModel

#: Of the whole Hessian. It may have several blocks that are each small enough for eigenvalues.
MOST_ENTRIES = DENSE_FACTORS**1.25
MOST_LONG_BENDS = 50  # each becomes up to two squares that hold every variable
FLAT = 1e-11  # an eigenvalue this small beside the largest is a rounding error


class Lagrangian(NamedTuple):
    """`objective + multipliers @ rows` to second order. Its Hessian is `hessian` plus the symmetric
    part of `left' right`, whose few rows are long sums that would fill a matrix in."""

    hessian: Matrix
    left: Vector
    right: Vector
    held: Mask  # the variables that its slope holds on a bound

    @property
    def diagonal(self) -> Vector:
        return self.hessian.diagonal() + (self.left * self.right).sum(axis=0)

    def squares(self, share: float, radii: Vector) -> Affine | None:
        """`convex_part` of this share of the Hessian."""
        short = convex_part(share * self.hessian, self.held, radii)
        if short is None or not len(self.left):
            return short
        return Affine.stack([short, _of_low_rank(share * self.left, self.right, self.held, radii)])


def lagrangian(state: State, radii: Vector) -> Lagrangian | None:
    """The Lagrangian, with the curvature of the nodes that are smooth within `radii`. None if its
    Hessian would be too dense to use."""
    problem = state.problem
    local = LocalModel(len(radii), kinks=False)
    expansion = expand(state.point, local, radii)
    long = _without_long_bends(local)
    if sum(len(bends.weights) for bends in long) > MOST_LONG_BENDS:
        return None
    if sum(_products(bends.left, bends.right) for bends in local.bends) > MOST_ENTRIES:
        return None
    function = problem.objective + (problem.rows * state.multipliers).total()
    system = System(local, expansion.of(function))
    x = state.point.x
    room = np.where(system.cost > 0, x - problem.lower, problem.upper - x)
    held = (room <= NEAR * radii) & (system.cost != 0)
    left = right = np.empty((0, len(x)))
    if long:
        prices = system.prices(np.zeros(0))
        lefts = Affine.stack([each.left * (each.weights * prices[each.owners]) for each in long])
        rights = Affine.stack([each.right for each in long])
        left, right = (
            f.to_sparse(local.width)[:, system.columns].toarray() for f in (lefts, rights)
        )
    return Lagrangian(system.hessian(np.zeros(0)), left, right, held)


def _without_long_bends(local: LocalModel) -> list[Bends]:
    """Take out the second derivatives that have a long factor, and return them. All stay if dense
    blocks can hold them."""
    lengths = [np.maximum(_lengths(each.left), _lengths(each.right)) for each in local.bends]
    if all(each.max(initial=0) ** 2 <= DENSE_FACTORS for each in lengths):
        return []
    pairs = [(bends, each > LONG) for bends, each in zip(local.bends, lengths, strict=True)]
    local.bends = [bends.take(np.flatnonzero(~long)) for bends, long in pairs if not long.all()]
    return [bends.take(np.flatnonzero(long)) for bends, long in pairs]


def convex_part(hessian: Matrix, held: Mask, radii: Vector) -> Affine | None:
    """Functions whose squares add up to `d'Hd / 2`, without the eigenvalues that are negative in
    the radii's metric. None if too many variables are coupled for eigenvalues."""
    if not sparse.issparse(hessian):
        used = np.flatnonzero(hessian.any(axis=0))
        if np.count_nonzero(~held[used]) ** 2 > DENSE_FACTORS:
            return None
        return _clipped(hessian[np.ix_(used, used)], used, held, radii)
    groups = connected_components(hessian, directed=False)[1]
    sizes = np.bincount(groups)
    if sizes.max() ** 2 > DENSE_FACTORS:
        return None
    diagonal = hessian.diagonal()
    alone = np.flatnonzero((sizes[groups] == 1) & (diagonal > 0))
    parts = [Affine.of(alone, np.sqrt(diagonal[alone] / 2))]
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(sizes)[:-1])
    for group in members:
        if len(group) > 1:
            parts.append(_clipped(hessian[group][:, group].toarray(), group, held, radii))
    return Affine.stack(parts)


def _clipped(hessian: Vector, variables: Indices, held: Mask, radii: Vector) -> Affine:
    """`convex_part` for one dense block: `sqrt(value / 2) * vector` for each positive
    eigenvalue.

    Dropping negative eigenvalues adds curvature in all variables, which makes steps crawl. So an
    indefinite block is first cut down to its free variables, and the `held` ones keep only their
    own curvature.
    """
    is_held = held[variables]
    if is_held.any() and root(hessian) is None:
        own = np.flatnonzero(is_held & (hessian.diagonal() > 0))
        free = np.flatnonzero(~is_held)
        squares = Affine.of(variables[own], np.sqrt(hessian.diagonal()[own] / 2))
        rest = _clipped(hessian[np.ix_(free, free)], variables[free], held, radii)
        return Affine.stack([squares, rest])
    # No variable's curvature may drown in another's, whatever the radii.
    lengths = radii[variables]
    sizes = (np.abs(hessian) @ lengths) * lengths
    lengths = lengths * curvature_units(sizes)
    values, vectors = eigenpairs(hessian * np.outer(lengths, lengths))
    kept = values > FLAT
    return Affine.matrix((vectors[:, kept] * np.sqrt(values[kept] / 2)).T / lengths, variables)


def _of_low_rank(left: Vector, right: Vector, held: Mask, radii: Vector) -> Affine:
    """`convex_part` for the symmetric part of `left' right`, from its eigenvalues in the span of
    their rows. As in `_clipped`, an indefinite one leaves out the `held` variables."""
    for lengths in (radii, radii * ~held):
        basis, parts = np.linalg.qr((np.concatenate([left, right]) * lengths).T)
        product = parts[:, : len(left)] @ parts[:, len(left) :].T
        values, vectors = eigenpairs((product + product.T) / 2)
        noise = FLAT * np.abs(values).max()
        if values.min() >= -noise:
            break
    kept = values > noise
    squares = (basis @ vectors[:, kept] * np.sqrt(values[kept] / 2)).T / radii
    return Affine.matrix(squares * (lengths > 0), np.arange(len(radii)))


def _lengths(factors: Affine) -> Indices:
    """A bound on how many variables each factor holds. It is exact if some may hold many."""
    lengths = factors.lengths()
    if lengths.max(initial=0) ** 2 <= DENSE_FACTORS:
        return lengths
    return np.diff(factors.to_sparse(factors.columns.max() + 1).indptr)


def _products(left: Affine, right: Affine) -> float:
    """A bound on the entries of the Hessian that these factors give."""
    counts = [each.lengths() for each in (left, right)]
    used = len(np.unique(np.append(left.columns, right.columns)))
    return min(float(counts[0] @ counts[1]), float(used) ** 2)
