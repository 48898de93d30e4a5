"""What is proved of a level for all inputs within a box: its range, and its curvature."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.propagation import largest
from pyomo_adc.graph.curvature import AFFINE, CONVEX
from pyomo_adc.graph.form import unstack
from pyomo_adc.inner.accuracy import NOISE
from pyomo_adc.levels.draft import Draft
from pyomo_adc.levels.level import Level, first, without_first

WIDENING = 1e-7  # of a range's ends, so that what a nonlinear solver forgives stays inside
#: The same for a level without curves, for rounding alone. HiGHS takes an end within its
#: tolerance for one that the rows imply, and may then call a feasible master infeasible.
LINEAR_WIDENING = 1e-12
LARGEST_DENOMINATOR = 1000  # of a ratio that is taken for a fraction; a solver resolves such steps
SAME = 1e-13  # the relative error that a change of units leaves in such a ratio


def box(functions: Affine, ends: Vector) -> Vector:
    """By function, its least and its largest value within `ends`."""
    return np.column_stack([-largest(-functions, ends), largest(functions, ends)])


def value_range(level: Level, inputs: Vector) -> Vector:
    """Bounds on each finite value of the level, while its inputs are within these ends."""
    draft, functions = _sketch(level, inputs)
    draft.require(without_first(functions), "", level.equal, level.leeway)
    ends = draft.implied_ends()
    for child in level.children:
        ends[child.value] = value_range(child.level, box(child.inputs, ends))
    cost = first(functions)
    found = box(cost, ends)[0]
    parts = np.abs(np.sort(cost.values[:, None] * ends[cost.columns])).sum(axis=0)
    low, high = np.where(np.abs(found) < NOISE * parts, 0.0, found)
    if not low <= high:
        return np.array([-np.inf, np.inf])
    widening = WIDENING if level.curves else LINEAR_WIDENING
    return np.array([low - widening * abs(low), high + widening * abs(high)])


def curvatures(level: Level, inputs: Vector) -> list[int]:
    """That of the cost and of each row, in the variables and in those inputs that are not fixed."""
    draft, functions = _sketch(level, inputs)
    return [draft.statement.builder.curvature(form) for form in unstack(functions)]


def has_convex_value(level: Level, inputs: Vector) -> bool:
    """Whether the minimum is proved a convex function of the inputs."""
    if level.integer.any() or level.children or level.special_sets:
        return False
    if level.is_linear:
        return True
    wanted = np.where(np.append(False, level.equal), AFFINE, CONVEX)
    return bool((np.array(curvatures(level, inputs)) & wanted == wanted).all())


def _sketch(level: Level, inputs: Vector) -> tuple[Draft, Affine]:
    """A draft whose slots begin with the level's columns, and the level's functions there."""
    draft = Draft.empty()
    ends = np.concatenate([inputs, level.ends])
    slots = draft.variables(ends, np.append(np.zeros(level.inputs), level.integer), level.name)
    is_free = ends[:, 0] < ends[:, 1]
    given = Affine.of(slots, 1.0, np.where(is_free, 0.0, ends[:, 0])).entries(is_free)
    return draft, draft.functions(level, given)


def common_step(numbers: Vector) -> float | None:
    """The largest number of which all these are whole multiples, if that is plain to see."""
    sizes = np.unique(np.abs(numbers[numbers != 0]))
    if not len(sizes):
        return 1.0
    if (sizes == np.round(sizes)).all():
        return float(math.gcd(*map(int, sizes)))
    denominator = 1
    for ratio in (sizes / sizes[0]).tolist():
        near = Fraction(ratio).limit_denominator(LARGEST_DENOMINATOR)
        denominator = math.lcm(denominator, near.denominator)
        if abs(near - ratio) > SAME * ratio or denominator > LARGEST_DENOMINATOR:
            return None
    return float(sizes[0] / denominator)
