"""A level that is an LP or a MILP once its inputs are numbers, held by HiGHS for hot starts."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse.linalg import splu

from pyomo_adc.budget import CALL, INNER, simplex_work
from pyomo_adc.convex.affine import NO_PAIRS, NO_VALUES, Affine, Indices, Vector, group_sum
from pyomo_adc.convex.highs_backend import Lp
from pyomo_adc.convex.solution import Status
from pyomo_adc.errors import SolverFailure, TimeLimit
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.inner.accuracy import ROUNDING, cleaned
from pyomo_adc.inner.assembly import without_cost
from pyomo_adc.inner.shard import QuadraticShard
from pyomo_adc.levels.draft import Rows
from pyomo_adc.levels.level import Answer, Level, substituted
from pyomo_adc.levels.tools import Tools
from pyomo_adc.milp.completion import MISS
from pyomo_adc.milp.model import Milp
from pyomo_adc.nonlinear.quadratic import polynomial

GAP = 1e-9  # of an inner MILP, so that a follower's answer is not merely near its best
DUST = 1e-12  # of the largest entry of a solver's vector: a smaller one is tried as zero
NEAR_TIE = 1e-6  # of the costs in which two choices differ: a solver may take them for equal
MOST_CELLS = 2e5  # choices times entries: trying them all takes a tenth of the time of a MILP


class Optimum(NamedTuple):
    """A checked solution of an LP."""

    value: float
    y: Vector
    multipliers: Vector


class Relaxed(NamedTuple):
    """The optimum of a relaxation."""

    value: float
    slopes: Vector  # a subgradient by the inputs
    is_whole: bool  # whether its integers are whole, so that the value is the true one

    def tangent(self, inputs: Affine, point: Vector) -> Affine:
        """As a function of the slots, which have these `inputs` and were at this point."""
        plane = substituted(Affine.matrix(self.slopes[None], np.arange(len(self.slopes))), inputs)
        return plane - plane(point) + self.value


class Linear:
    """The level's functions are `fixed + sum(left * right)`, where each `left` holds only
    inputs."""

    def __init__(
        self, level: Level, fixed: Affine, products: tuple[Indices, Affine, Affine], tools: Tools
    ) -> None:
        self._level = level
        self._tools = tools
        self._owners, self._left, right = products
        self._count = len(level.ends)
        self._sides = fixed.entries(fixed.columns < level.inputs)
        self._right = right.entries(right.columns < level.inputs)
        own = fixed.entries(fixed.columns >= level.inputs)
        self._moving = moving = right.entries(right.columns >= level.inputs)
        rows = np.append(own.rows, self._owners[moving.rows])
        cells = rows * level.width + np.append(own.columns, moving.columns)
        cells, places = np.unique(cells, return_inverse=True)
        rows, columns = np.divmod(cells, level.width)
        self._rows, self._columns = rows, columns - level.inputs
        self._values = group_sum(places[: len(own.rows)], own.values, len(cells))
        self._places = places[len(own.rows) :]
        self._first_row = int(np.searchsorted(rows, 1))
        self._held: tuple[Lp, Milp] | None = None

    @staticmethod
    def of(level: Level, tools: Tools) -> Linear | None:
        """None unless the level is linear in its own variables, with inputs as factors."""
        if level.children or level.special_sets:
            return None
        fixed = [Form() for _ in level.curves]
        owners, factors = [], []
        for at, (function, formula, columns) in enumerate(level.curves):
            form = polynomial(formula)
            if form is None:
                return None
            places = dict(zip(formula.slots, columns.tolist(), strict=True))
            fixed[at] = _renumbered(form, places)
            for weight, *pair in form.products:
                left, right = sorted((_renumbered(each, places) for each in pair), key=_last)
                if _last(left) >= level.inputs:
                    return None
                owners.append(function)
                factors.append((left.scaled(weight), right))
        functions = np.array([curve.function for curve in level.curves], dtype=np.intp)
        total = level.functions + stack(fixed).gathered(functions, len(level.functions))
        left_sides, right_sides = (stack([pair[side] for pair in factors]) for side in (0, 1))
        return Linear(level, total, (np.array(owners, np.intp), left_sides, right_sides), tools)

    def at(self, inputs: Vector) -> Milp:
        """The problem at these inputs. Its entries are always in the same places."""
        level = self._level
        constants = self._sides(inputs)
        values = self._values
        if len(self._owners):
            factors = self._left(inputs)
            constants += group_sum(self._owners, factors * self._right(inputs), len(constants))
            moved = self._moving.values * factors[self._moving.rows]
            values = values + group_sum(self._places, moved, len(values))
        cut = self._first_row
        cost = group_sum(self._columns[:cut], values[:cut], self._count)
        rows = Affine(self._rows[cut:] - 1, self._columns[cut:], values[cut:], constants[1:])
        origin = np.zeros(self._count)
        offset = float(constants[0])
        return Milp(cost, offset, rows, level.equal, level.ends, level.integer, NO_PAIRS, origin)

    def solve(self, inputs: Vector) -> Answer:
        """The proved minimum. A relaxation whose optimum is whole settles it."""
        milp = self.at(inputs)
        slack = self._level.slack(inputs)
        if self.table is not None:
            return self._tried(milp, slack, self.table)
        found = self._hot(milp, slack)
        if not milp.integer.any():
            return Answer(*found[:2]) if found else self._certified(milp, slack)
        if found is not None:
            y = milp.rounded(found.y)
            gap = abs(milp.objective(y) - found.value) + np.abs(found.multipliers) @ slack
            if gap <= GAP * abs(found.value - milp.offset) and _holds(milp, y, slack):
                return Answer(milp.objective(y), y + 0.0)
        return self._branched(milp, slack)

    def relaxed(self, inputs: Vector) -> Relaxed | None:
        """The optimum of a linear level's relaxation, or None."""
        milp = self.at(inputs)
        found = self._hot(milp, self._level.slack(inputs))
        if found is None:
            return None
        slopes = self._sides.transposed(np.append(1.0, found.multipliers), len(inputs))
        return Relaxed(found.value, slopes, np.allclose(milp.rounded(found.y), found.y, rtol=0))

    def policy(self, inputs: Vector, y: Vector) -> Affine | None:
        """Of a linear level: the best columns with the integers of `y`, as the functions of the
        inputs that keep its basis. None if HiGHS finds no basis."""
        milp = self.at(inputs)
        real = np.flatnonzero(~milp.integer)
        places = Affine.of(np.cumsum(~milp.integer) - 1, ~milp.integer, y * milp.integer)
        rows = substituted(milp.rows, places.entries(~milp.integer))
        lp = Lp()
        lp.load(milp.cost[real], rows, milp.equal, *milp.ends[real].T)
        if not len(rows.values) or lp.solve(self._tools.budget.watch.check()) is not Status.OPTIMAL:
            return None
        basis = lp.highs.getBasis()
        basic = np.flatnonzero([s == highspy.HighsBasisStatus.kBasic for s in basis.col_status])
        tight = np.flatnonzero([s != highspy.HighsBasisStatus.kBasic for s in basis.row_status])
        y = y.copy()
        y[real] = lp.point
        if not len(basic):
            return Affine.constants(y)
        matrix = rows.take(tight).to_sparse(len(real))[:, basic]
        moves = self._sides.take(tight + 1).to_sparse(len(inputs)).toarray()
        slopes = np.zeros((self._count, len(inputs)))
        slopes[real[basic]] = splu(matrix.tocsc()).solve(-moves)
        return Affine.matrix(slopes, np.arange(len(inputs)), y - slopes @ inputs)

    @cached_property
    def table(self) -> Vector | None:
        """A column for each choice, if all variables are integers and there are few."""
        level = self._level
        counts = np.diff(level.ends).ravel() + 1
        cells = math.prod(counts.tolist()) * (len(self._values) + len(counts))
        if not (len(counts) and level.integer.all() and 0 < cells <= MOST_CELLS):
            return None
        ranges = [np.arange(low, high + 1) for low, high in level.ends]
        return np.array(list(itertools.product(*ranges))).T

    def _tried(self, milp: Milp, slack: Vector, table: Vector) -> Answer:
        """The best feasible column of the table."""
        self._tools.budget.charge(CALL)
        rows = milp.rows
        bodies = rows.to_sparse(milp.width) @ table + rows.constant[:, None]
        room = ROUNDING * rows.magnitudes(np.abs(milp.ends).max(axis=1)) + slack
        misses = np.where(milp.equal[:, None], np.abs(bodies), bodies)
        feasible = table[:, (misses <= room[:, None]).all(axis=0)]
        if not feasible.size:
            return Answer(np.inf)
        y = feasible[:, np.argmin(milp.cost @ (feasible - feasible[:, :1]))]
        changes = feasible - y[:, None]
        is_tied = milp.cost @ changes <= NEAR_TIE * (np.abs(milp.cost) @ np.abs(changes))
        is_unique = is_tied.sum() == 1 and milp.cost.all()
        return Answer(milp.objective(y), y + 0.0, is_unique=bool(is_unique))

    def _branched(self, milp: Milp, slack: Vector) -> Answer:
        """Choose the integers on the rows with their slack, and the rest on those as written."""
        rows = Rows(milp.rows.entries(milp.rows.values != 0), milp.equal, slack).loosened()
        loose = replace(milp, rows=rows.bodies, equal=rows.equal)
        found = self._tools.solve_milp(loose, GAP, constant=milp.offset)
        if found.is_unbounded and self._certified(milp, slack).value == -np.inf:
            return Answer(-np.inf)
        if found.is_cut_short and not found.is_proved:
            raise TimeLimit
        if not found.is_proved:
            raise SolverFailure(f"no optimum of the inner problem '{self._level.name}' was proved")
        if found.point is None:
            return Answer(np.inf)
        exact = None
        if slack.any() and not milp.integer.all():
            exact = self._hot(milp.fixed_at(found.point), slack)
        return Answer(found.objective, found.point) if exact is None else Answer(*exact[:2])

    def _certified(self, milp: Milp, slack: Vector) -> Answer:
        """Solve an LP as any other inner problem: slowly, in any units, and with certificates."""
        self._tools.budget.charge(INNER)
        rows = milp.rows.entries(milp.rows.values != 0).renumbered(~np.arange(milp.width))
        bounds = milp.ends[:, 0], milp.ends[:, 1]
        data = without_cost(self._level.name, rows, milp.equal, bounds, leeway=slack)
        shard = QuadraticShard.of(replace(data, c=milp.cost[None]))
        optima, _ = shard.at(NO_VALUES, self._tools.budget.watch.check)
        value = float(optima.value[0]) + milp.offset
        return Answer(value, optima.y[0] if np.isfinite(value) else None)

    def _hot(self, milp: Milp, slack: Vector) -> Optimum | None:
        """The optimum of the relaxation from the last basis, if it passes the check."""
        budget = self._tools.budget
        budget.charge(simplex_work(len(milp.rows.values), 0))
        lp = self._loaded(milp)
        if lp.solve(budget.watch.check()) is not Status.OPTIMAL:
            return None
        y = np.clip(_dusted(lp.point), *milp.ends.T)
        multipliers = _dusted(lp.multipliers)
        multipliers = np.where(milp.equal, multipliers, np.maximum(multipliers, 0.0))
        if not (_holds(milp, y, slack) and _is_tight(milp, y, multipliers)):
            return None
        return Optimum(milp.objective(y), y + 0.0, multipliers)

    def _loaded(self, milp: Milp) -> Lp:
        """HiGHS, told of what has changed since its last LP."""
        rows = milp.rows
        if self._held is None:
            lp = Lp()
            lp.load(milp.cost, rows, milp.equal, *milp.ends.T)
        else:
            lp, old = self._held
            highs = lp.highs
            for at in np.flatnonzero(rows.values != old.rows.values).tolist():
                highs.changeCoeff(rows.rows[at], rows.columns[at], rows.values[at])
            for at in np.flatnonzero(rows.constant != old.rows.constant).tolist():
                side = -rows.constant[at]
                highs.changeRowBounds(at, side if milp.equal[at] else -np.inf, side)
            for at in np.flatnonzero(milp.cost != old.cost).tolist():
                highs.changeColCost(at, milp.cost[at])
            if milp.ends is not old.ends:
                columns = np.arange(milp.width, dtype=np.int32)
                highs.changeColsBounds(milp.width, columns, *milp.ends.T.copy())
        self._held = lp, milp
        return lp


def _renumbered(form: Form, places: dict[int, int]) -> Form:
    """The affine part of a form, with columns for its slots."""
    return Form(form.constant, {places[slot]: weight for slot, weight in form.linear.items()})


def _last(form: Form) -> int:
    return max(form.linear, default=-1)


def _dusted(entries: Vector) -> Vector:
    sizes = np.abs(entries)
    return entries * (sizes > DUST * sizes.max(initial=0.0))


def _holds(milp: Milp, y: Vector, slack: Vector) -> bool:
    """Whether `y` meets the rows. Whole integers earn them nothing beyond rounding."""
    is_exact = milp.integer & (y == np.round(y))
    errors = np.abs(y) * np.where(is_exact, ROUNDING, MISS)
    room = milp.rows.magnitudes.along(errors) + ROUNDING * np.abs(milp.rows.constant) + slack
    return bool((milp.misses(y) <= room).all())


def _is_tight(milp: Milp, y: Vector, multipliers: Vector) -> bool:
    """Whether the multipliers leave no duality gap at `y`, beyond the error of its parts."""
    rows = milp.rows
    parts = np.abs(milp.cost) + rows.magnitudes.transposed(np.abs(multipliers), milp.width)
    reduced = cleaned(milp.cost + rows.transposed(multipliers, milp.width), parts, MISS)
    cheapest = np.where(reduced > 0, milp.ends[:, 0], np.where(reduced < 0, milp.ends[:, 1], y))
    gap = reduced @ (y - cheapest) + np.abs(multipliers) @ np.abs(rows(y))
    return bool(gap <= MISS * (np.abs(milp.cost) @ np.abs(y)) + ROUNDING * (parts @ np.abs(y)))
