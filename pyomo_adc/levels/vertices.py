"""A concave cost is least at a vertex. Where the vertices lie on a grid, binaries choose one."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.propagation import is_empty, largest, propagated
from pyomo_adc.exact.networks import arcs_of
from pyomo_adc.graph.curvature import CONCAVE
from pyomo_adc.levels.draft import Draft, Rows
from pyomo_adc.levels.level import Level, substituted
from pyomo_adc.levels.shapes import box, common_step, curvatures, has_convex_value

MOST_STEPS = 1024  # of the grid along one variable, which then takes eleven binaries
DIGITS = 10  # that a propagated bound has right


def on_grid(level: Level, inputs: Vector, draft: Draft) -> Affine | None:
    """Add binaries and rows that allow every vertex of the level's polytope and no point outside.
    Return its own columns as functions of slots; or None, with the draft as it was."""
    is_value = np.zeros(len(level.ends), dtype=bool)
    is_value[[child.value - level.inputs for child in level.children]] = True
    if level.integer.any() or is_value.all() or not _is_concave(level, inputs, is_value):
        return None
    given = Affine.stack([Affine.constants(inputs), Affine.of(np.arange(len(level.ends)))])
    rows = Rows(substituted(level.rows, given), level.equal, 0.0 * level.leeway).sides
    polytope = _tidied(rows.merged(len(level.ends)), np.where(is_value[:, None], 0.0, level.ends))
    if polytope is None:
        return None
    rows, ends = polytope
    widths = ends[:, 1] - ends[:, 0]
    for units in (positive(widths), np.ones(len(widths))):
        shifted = Affine.of(np.arange(len(units)), units, ends[:, 0]).entries(widths > 0)
        grid = _grid(substituted(rows, shifted), widths / units)
        if grid is not None:
            whole, counts = grid
            steps = _counters(draft, counts, level.name)
            draft.require(substituted(whole, steps), level.name)
            values = draft.variables(level.ends[is_value], False, level.name)
            placed = Affine.of(values).gathered(np.flatnonzero(is_value), len(is_value))
            return steps * (widths / positive(counts)) + ends[:, 0] + placed
    return None


def _is_concave(level: Level, inputs: Vector, is_value: Mask) -> bool:
    """Whether the rows are linear and free of children, and the cost is proved concave."""
    values = np.append(np.zeros(level.inputs), 1.0 * is_value)
    is_curved = any(c.function or values[c.columns].any() for c in level.curves)
    if is_curved or level.special_sets or level.rows.largest(values).any():
        return False
    weights = level.functions.transposed(np.eye(1, len(level.functions))[0], level.width)
    ends = np.concatenate([np.repeat(inputs[:, None], 2, axis=1), level.ends])
    for child in level.children:
        is_adversary = child.exposed is None and weights[child.value] < 0
        if not (is_adversary and has_convex_value(child.level, box(child.inputs, ends))):
            return False
    return not level.curves or bool(curvatures(level, ends[: level.inputs])[0] & CONCAVE)


def _tidied(rows: Affine, ends: Vector) -> tuple[Affine, Vector] | None:
    """The polytope with finite bounds, and only the rows that say more; None if it has none."""
    ends = ends.copy()
    is_single = rows.lengths() == 1
    singles = rows.entries(is_single[rows.rows])
    limits = -rows.constant[singles.rows] / singles.values
    for side, narrow in enumerate((np.maximum, np.minimum)):
        is_side = (singles.values > 0) == side
        narrow.at(ends[:, side], singles.columns[is_side], limits[is_side])
    implied = propagated(rows, ends)
    if is_empty(implied) or not np.isfinite(implied).all():
        return None
    scale = positive(np.abs(implied).max(axis=1, keepdims=True))
    rounded = [float(f"{end:.{DIGITS}g}") for end in implied.ravel()]
    implied = np.reshape(rounded, implied.shape) * (np.abs(implied) > 10.0**-DIGITS * scale)
    ends = np.where(np.isfinite(ends), ends, implied)
    return rows.take(np.flatnonzero(~is_single & (largest(rows, ends) > 0))), ends


def _grid(rows: Affine, widths: Vector) -> tuple[Affine, Vector] | None:
    """For `rows <= 0` between zero and `widths`: the rows and the widths in the steps of a grid
    that holds all vertices. There is one if the matrix is totally unimodular."""
    rows = rows * (1 / positive(rows.largest(np.ones(len(widths)))))
    matrix = rows.to_sparse(len(widths))
    if len(rows):
        # Opposite sides of an equality would each count as a row of the network.
        signs = np.sign(matrix.data[matrix.indptr[:-1].clip(max=max(matrix.nnz - 1, 0))])
        distinct = np.unique(np.round(matrix.toarray() * signs[:, None], DIGITS + 3), axis=0)
        if all(arcs_of(sparse.csr_array(each)) is None for each in (distinct, distinct.T)):
            return None
    step = common_step(np.append(rows.constant, widths))
    if step is None or widths.max() > MOST_STEPS * step:
        return None
    whole = Affine(rows.rows, rows.columns, np.round(rows.values), np.round(rows.constant / step))
    return whole, np.round(widths / step)


def _counters(draft: Draft, counts: Vector, name: object) -> Affine:
    """For each count, a sum of new binaries that takes just the whole values from zero to it."""
    owners, weights = [], []
    for at, count in enumerate(counts.astype(int).tolist()):
        powers = [1 << bit for bit in range(count.bit_length() - 1)]
        weights += [*powers, count - sum(powers)] if count else []
        owners += [at] * count.bit_length()
    bits = draft.binaries(len(weights), name) * np.array(weights, dtype=float)
    return bits.gathered(np.array(owners, dtype=np.intp), len(counts))
