"""Proofs that a Hessian is positive semidefinite on a whole region."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cache
from itertools import combinations
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pyomo_adc.convex.factors import root
from pyomo_adc.inner.accuracy import NOISE, cleaned
from pyomo_adc.inner.matrices import DENSE_ENTRIES, Matrix
from pyomo_adc.nonlinear.convexity.calculus import Calculus
from pyomo_adc.nonlinear.convexity.ranges import Ranges
from pyomo_adc.nonlinear.convexity.signs import Signs
from pyomo_adc.nonlinear.convexity.symbols import (
    LEAF,
    ONE,
    Monomial,
    Number,
    Sum,
    added,
    exact,
    scaled,
)

FEW_VARIABLES = 4  # these have 15 principal minors, and each further one doubles that
SPARSE_RATIO = 10  # a large matrix is kept sparse if under one entry in so many is nonzero
MOST_CENTRED = 1000  # variables; a dense solve takes a second there
FACTORISATION = 50  # the work of factoring a small matrix

#: A symmetric matrix, by the pair of bases that each entry is for.
Entries: TypeAlias = dict[tuple[int, int], float]
Hessian: TypeAlias = dict[int, dict[int, Sum]]


def is_semidefinite(ranges: Ranges, calculus: Calculus, terms: Sum) -> bool:
    """Whether the sum's Hessian is positive semidefinite wherever it has one."""
    rows = {at: calculus.gradient(slope) for at, slope in calculus.gradient(terms).items()}
    hessian = {at: row for at, row in rows.items() if row}
    if len(hessian) > 1 and _has_semidefinite_floor(ranges, calculus, hessian):
        return True
    return len(hessian) <= FEW_VARIABLES and _has_no_negative_minor(ranges, calculus, hessian)


def is_sum_of_squares(calculus: Calculus, terms: Sum) -> bool:
    """Whether the sum is a quadratic polynomial of leaves that is nowhere negative."""
    symbols = calculus.symbols
    if max(map(symbols.degree, terms)) != 2:
        return False
    constant = -1  # the row for the number 1, since no base is negative
    matrix: dict[tuple[int, int], Number] = defaultdict(int)
    for monomial, weight in calculus.expanded(terms).items():
        if not all(symbols.bases[base].name == LEAF and p in (1, 2) for base, p in monomial):
            return False
        i, j, third, *_ = [base for base, p in monomial for _ in range(int(p))] + [constant] * 3
        if third != constant:
            return False
        matrix[i, j] += weight
        matrix[j, i] += weight
    entries = _centred(matrix, constant)
    return bool(entries) and root(_matrix(entries)) is not None


def _centred(matrix: dict[tuple[int, int], Number], constant: int) -> Entries:
    """A quadratic's matrix with the origin moved to its minimum, in exact arithmetic. Otherwise
    the -1 in `(y - 1e8)**2 - 1` would pass for rounding. It is empty if that takes too long."""
    entries = {pair: float(entry) for pair, entry in matrix.items()}
    others = sorted({i for i, _ in matrix} - {constant})
    slopes = [-entries.get((i, constant), 0.0) for i in others]
    if not any(slopes):
        return entries
    if len(others) > MOST_CENTRED:
        return {}
    square = [[entries.get((i, j), 0.0) for j in others] for i in others]
    found = np.linalg.lstsq(square, slopes, rcond=None)[0].tolist()
    centre = {constant: 1, **dict(zip(others, map(exact, found), strict=True))}
    column: dict[int, Number] = defaultdict(int)
    for (i, j), entry in matrix.items():
        column[i] += entry * centre[j]
    for i in others:
        entries[i, constant] = entries[constant, i] = float(column[i])
    entries[constant, constant] = float(sum(column[i] * centre[i] for i in centre))
    return entries


def _has_no_negative_minor(ranges: Ranges, calculus: Calculus, hessian: Hessian) -> bool:
    """Sylvester's criterion. The minors are exact, so that of a singular Hessian cancels."""

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Sum:
        if not rows:
            return ONE
        parts = []
        for at, column in enumerate(columns):
            if entry := hessian[rows[0]].get(column):
                rest = minor(rows[1:], columns[:at] + columns[at + 1 :])
                parts.append(scaled(calculus.product(entry, rest), (-1) ** at))
        return added(parts)

    signs = Signs(ranges, calculus)
    chosen = (each for count in range(len(hessian)) for each in combinations(hessian, count + 1))
    return all(signs.is_nonnegative(minor(each, each)) for each in chosen)


def _has_semidefinite_floor(ranges: Ranges, calculus: Calculus, hessian: Hessian) -> bool:
    """Whether one constant matrix is semidefinite, and lies below the Hessian everywhere. The
    Hessian is a sum of monomials times constant matrices, and each of those gets a floor."""
    by_monomial: dict[Monomial, Entries] = defaultdict(dict)
    for i, row in hessian.items():
        for j, entry in row.items():
            for monomial, weight in entry.items():
                by_monomial[monomial][i, j] = float(weight)
    total: Entries = defaultdict(float)
    sizes: Entries = defaultdict(float)
    for monomial, entries in by_monomial.items():
        calculus.spend(len(entries))
        for pair, part in _floor(calculus, entries, *ranges.of_term(monomial)):
            if not math.isfinite(part):
                return False
            total[pair] += part
            sizes[pair] += abs(part)
    return not total or root(cleaned(_matrix(total), _matrix(sizes), NOISE)) is not None


def _floor(
    calculus: Calculus, entries: Entries, low: float, high: float
) -> list[tuple[tuple[int, int], float]]:
    """Parts of a matrix that lies below `t * entries` for each `t` from `low` to `high`. That of
    an indefinite one is by Gershgorin's theorem."""
    if low == high or all(i == j for i, j in entries):
        return [(pair, entry * (low if entry > 0 else high)) for pair, entry in entries.items()]
    calculus.spend(FACTORISATION)
    matrix = _matrix(entries)
    for end, side in ((low, matrix), (high, -matrix)):
        if root(side) is not None:
            return [(pair, entry * end) for pair, entry in entries.items()]
    middle = [(pair, entry * (low + high) / 2) for pair, entry in entries.items()]
    return middle + [((i, i), -abs(entry) * (high - low) / 2) for (i, _), entry in entries.items()]


def _matrix(entries: Entries) -> Matrix:
    """The matrix with a row for each base that has an entry. A large one is sparse."""
    bases, places = np.unique(list(entries), return_inverse=True)
    size = len(bases)
    rows, columns = places.reshape(-1, 2).T
    values = list(entries.values())
    if size**2 > max(DENSE_ENTRIES, SPARSE_RATIO * len(values)):
        return sparse.csr_array((values, (rows, columns)), shape=(size, size))
    matrix = np.zeros((size, size))
    matrix[rows, columns] = values
    return matrix
