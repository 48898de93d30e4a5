"""Regular parts of singular matrices, against NumPy's dense algebra."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from pyomo_adc.convex.rank import RegularPart


def saddle(random, width=7, bends=2, height=5, rank=3):
    """`[H, J'; J, 0]` with a singular `H` and dependent rows in `J`, and its signs."""
    root = random.integers(-3, 4, (bends, width))
    rows = random.integers(-2, 3, (height, rank)) @ random.integers(-2, 3, (rank, width))
    matrix = np.block([[root.T @ root, rows.T], [rows, np.zeros((height, height))]])
    return matrix, np.repeat([1.0, -1.0], [width, height])


def part_of(matrix, signs, blocks=None):
    blocks = np.array(blocks or [len(matrix)])
    return RegularPart(sparse.csr_array(matrix), signs, np.ones(len(matrix)), blocks)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("spread", [0, 3])
def test_the_kept_columns_solve_every_consistent_system(seed, spread):
    random = np.random.default_rng(seed)
    matrix, signs = saddle(random)
    units = 10.0 ** random.uniform(-spread, spread, len(matrix))
    part = part_of(matrix * np.outer(units, units), signs)
    kept = part.kept
    assert len(kept) == np.linalg.matrix_rank(matrix)
    side = matrix @ random.standard_normal(len(matrix))
    found = units[kept] * part.solve((units * side)[kept])
    assert matrix[:, kept] @ found == approx(side, abs=1e-7)


def test_many_sides_in_separate_blocks():
    random = np.random.default_rng(0)
    matrices, signs = zip(*(saddle(random) for _ in range(4)), strict=True)
    matrix = sparse.block_diag(matrices).toarray()
    part = part_of(matrix, np.concatenate(signs), [12] * 4)
    shape = len(part.kept), 9
    sides = random.standard_normal(shape) * (random.random(shape) < 0.1)
    expected = np.linalg.solve(matrix[np.ix_(part.kept, part.kept)], sides)
    assert part.solve_many(sparse.csr_array(sides)).toarray() == approx(expected, abs=1e-8)


def test_a_matrix_of_zeros_keeps_nothing():
    part = part_of(np.zeros((3, 3)), np.ones(3))
    assert len(part.kept) == len(part.solve(np.zeros(0))) == 0
