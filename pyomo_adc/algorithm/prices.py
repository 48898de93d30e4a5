"""The other multipliers of inner problems whose optimality conditions are rows.

A positive price holds its constraint tight. Where prices are not unique, they form a polyhedron,
and a point may be stationary with some of them and not with others. An audit *rests on* the prices
whose complementarity has a multiplier. Its multipliers serve wherever those prices are positive,
so only the faces on which one of them is zero are left to test.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_adc.algorithm.run import Run
from pyomo_adc.audit.stationarity import Question, Verdict, audit
from pyomo_adc.convex.affine import Affine, Mask
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.kkt import solve_kkt
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.rank import NOISE
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.evaluation import Evaluation

MOST_FACES = 32  # each costs an LP and an audit; they cover five constraints that can all be freed


def refutation(run: Run, question: Question, verdict: Verdict) -> Evaluation | None:
    """The same stationary point with other prices, at which the audit sees descent. It is None if
    there are none, or if the first `MOST_FACES` faces hold none."""
    if not any(each.multipliers is not None for each in question.problem.responses):
        return None
    prices = _Prices(run, question)
    passed = [prices.rested_on(question.point, verdict)]
    faces = deque(frozenset([price]) for price in sorted(passed[0]))
    seen = set(faces)
    for _ in range(MOST_FACES):
        if not faces:
            break
        face = faces.popleft()
        point = prices.on(face, frozenset().union(*passed))
        if point is None:
            continue
        rests = next((each for each in passed if point.x[list(each)].all()), None)
        if rests is None:
            found = audit(replace(question, point=point), run.limits(point))
            if found.failure is not None:
                return point
            rests = prices.rested_on(point, found)
            passed.append(rests)
        smaller = [face | {price} for price in sorted(rests)]
        faces += (each for each in smaller if each not in seen)
        seen.update(smaller)
    return None


class _Prices:
    """The polyhedron of the prices that keep every row as it is. A price is named by its position
    among the variables."""

    def __init__(self, run: Run, question: Question) -> None:
        self._run = run
        self._problem = problem = question.problem
        self._point = point = question.point
        variables = problem.graph.variables
        layers = [each for each in problem.graph.layers if isinstance(each, Complementarity)]
        pairs = Affine.stack([layer.arguments for layer in layers])
        slots = pairs.take(np.arange(0, len(pairs), 2)).columns
        # A price that was substituted follows from the others.
        kept = np.flatnonzero(~problem.graph.is_node[slots])
        prices, slacks = (-pairs.take(2 * kept + at) for at in (0, 1))
        self._nodes = np.concatenate([variables[:0], *(layer.slots for layer in layers)])[kept]
        self._paired = np.searchsorted(variables, prices.columns)
        blurs = slacks.magnitudes.along(point.change(run.limits(point).activity(point.x)))
        is_slack = slacks(point.values) > np.maximum(blurs, prices(point.values))
        is_free = self._unseen()
        is_free[self._paired[is_slack]] = False
        self._free = np.flatnonzero(is_free)
        slopes = point.tangents(problem.rows.take(np.flatnonzero(problem.equal)))
        matrix = sparse.csr_array(slopes.to_sparse(problem.graph.size)[:, variables[self._free]])
        self._matrix = matrix[np.flatnonzero(abs(matrix).sum(axis=1))]
        #: In these units each price's slopes have the length 1.
        self._units = 1 / positive(np.sqrt((self._matrix**2).sum(axis=0)))

    def rested_on(self, point: Evaluation, verdict: Verdict) -> frozenset[int]:
        """The positive prices that can change, and that the verdict may need."""
        examination = verdict.examination
        multipliers = examination.row_multipliers(verdict.first)
        weights = self._problem.rows.transposed(multipliers, self._problem.graph.size)
        has_other_pieces = bool(examination.core(verdict.first))  # their multipliers are not kept
        held = self._paired[(weights[self._nodes] != 0) | has_other_pieces]
        return frozenset(held[(point.x[held] > 0) & self._can_change[held]].tolist())

    def on(self, face: frozenset[int], unwanted: frozenset[int]) -> Evaluation | None:
        """The point at a vertex where the prices of `face` are zero, and the `unwanted` ones least,
        so that independent constraints are freed together. None if there is no such vertex."""
        free = self._free
        x = self._point.x.copy()
        lower = self._problem.lower[free]
        upper = np.where(np.isin(free, list(face)), 0.0, self._problem.upper[free])
        scales = self._units * positive(np.abs(x[free] / self._units).max())
        program = Program()
        columns = program.add_columns("prices", len(free), lower, upper, x[free], scales)
        program.zero("balance", Affine.matrix(self._matrix, columns, -(self._matrix @ x[free])))
        program.add_cost(Affine.of(columns, np.isin(free, list(unwanted)) / scales))
        solution = Subsolver(None, self._run.watch).solve(program)
        if not solution.has_point:
            return None
        found = solution.point[columns]
        x[free] = np.where(np.abs(found) > NOISE * np.abs(x[free]), found, 0.0)
        point = self._run.evaluate(x, self._point.gamma)
        return point if self._run.judge(point, keep=False).feasible else None

    @cached_property
    def _can_change(self) -> Mask:
        """Whether the rows leave each variable free: a random move, projected, keeps its entry."""
        count, height = len(self._free), self._matrix.shape[0]
        can_change = np.zeros(len(self._point.x), dtype=bool)
        if count:
            sides = np.append(np.random.default_rng(0).uniform(1, 2, count), np.zeros(height))
            rows = sparse.csr_array(self._matrix * self._units)
            identity = sparse.eye_array(count, format="csr")
            move = solve_kkt(identity, rows, sides, np.ones(count), self._run.watch)[:count]
            can_change[self._free] = np.abs(move) > NOISE
        return can_change

    def _unseen(self) -> Mask:
        """The prices, and those duals that the user's objective and constraints do not read."""
        problem = self._problem
        size = problem.graph.size
        read = Affine.stack([problem.objective, problem.part(problem.outer_rows)]).columns
        is_read = self._point.variables_behind(np.bincount(read, minlength=size) > 0)
        is_price = np.zeros(size, dtype=bool)
        for each in filter(None, (response.multipliers for response in problem.responses)):
            is_price[each.functions.columns] = True
            if each.duals is not None:
                is_price[each.duals.slots] = True
        return is_price[problem.graph.variables] & ~is_read
