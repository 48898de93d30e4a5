"""The leader's problem on the faces that meet at a reply. For LPs and QPs it is exact there.

Its variables are the leader's and a face's loose unknowns. So it is small, and the local method
and the audit take it as they take any other problem.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_adc.audit.system import System
from pyomo_adc.convex.affine import NO_VALUES, Affine, Indices, Mask, Vector
from pyomo_adc.convex.conditioning import curvature_units, positive
from pyomo_adc.convex.elimination import eigenpairs
from pyomo_adc.graph.atoms.atom import Atom, Call
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.atoms.euclidean import Square
from pyomo_adc.graph.composition import expand
from pyomo_adc.graph.curvature import AFFINE, CONVEX
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.form import unstack
from pyomo_adc.graph.local import LocalModel
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.graph.problem import Problem, Role
from pyomo_adc.graph.sample import Sample, finite
from pyomo_adc.leader.face import NOISE, OPEN, Face
from pyomo_adc.leader.followers import Reply
from pyomo_adc.leader.space import LeaderSpace

NAME = "the optimality of the followers"
TOUCHED = 1e-8  # of a wall's parts: ten times what the audit counts as active


class Piece:
    """The *walls* `<= 0` say that the face stays the same: no active limit's price and no other
    limit's slack falls below zero. Each `Affine` is a function of the piece's slots."""

    def __init__(self, space: LeaderSpace, face: Face, whole: Problem) -> None:
        self.space = space
        self._face = face
        followers = space.followers
        conditions = face.conditions
        width = followers.width
        loose = face.loose
        self._slots = np.append(followers.inputs, space.graph.size + np.arange(len(loose)))
        self._values = np.append(
            np.zeros(space.graph.size), (conditions.unknowns + face.step)[loose]
        )
        self._values[space.variables] = conditions.reply.values[space.variables]
        self._slopes = face.slopes(loose)
        self._levels = face.misses + conditions.slopes.matrix @ face.step
        self._levels[np.abs(self._levels) <= NOISE * conditions.level_sizes] = 0.0
        centre = face.moved(conditions.reply.values, face.step)
        unknowns = np.append(centre.values[followers.slots], centre.multipliers)
        self._read = self._functions(space.reads @ self._slopes, space.reads @ unknowns)
        self._problem = self._with_loose(space.problem(whole, self._sample), whole)
        #: The variables at the reply.
        self.x = self._problem.clipped(self._values[self._problem.graph.variables])
        if not followers.is_linear:
            self._bend()
        self._add_conditions()
        priced = np.flatnonzero(face.is_active & (followers.low != followers.high))
        prices = self._functions(self._slopes[width + priced], centre.multipliers[priced])
        walls = [prices * -face.signs[priced]]
        limits = [priced]
        free = np.flatnonzero(~face.is_active)
        levels = conditions.limits + conditions.slopes.normals @ face.step[:width]
        excess = self._functions(face.level_slopes(self._slopes, width + free), levels[free])
        for sign, sides in ((1.0, followers.high), (-1.0, followers.low)):
            is_wall = np.isfinite(sides[free]) & ~(face.is_open & (face.signs == sign))[free]
            walls.append((excess.take(np.flatnonzero(is_wall)) - sides[free[is_wall]]) * sign)
            limits.append(free[is_wall])
        every = Affine.stack(walls)
        moving = np.unique(every.rows)
        self.walls = every.take(moving)
        self._limits = np.concatenate(limits)[moving]

    def problem(self) -> Problem:
        """The problem on all branches, with no walls. What a solver's error leaves of the
        followers' conditions is taken out, so that the audit sees the pairs that meet."""
        problem = self._problem
        slacks = _met(self._slacks, self._values, self._pair_sizes)
        sizes = self._face.conditions.level_sizes[self._face.undecided]
        problem = _with_rows(problem, _met(self._balances, self._values, sizes), Role.EQUALITY)
        if not len(slacks):
            return problem
        pairs = zip(unstack(-self._prices), unstack(-slacks), strict=True)
        problem, slots = _with_layer(problem, Complementarity, [Call(pair) for pair in pairs])
        return _with_rows(_with_rows(problem, -slacks), Affine.of(slots, -1.0), Role.NO_INTERIOR)

    def branch(self, direction: Vector) -> Mask:
        """By pair, whether it is the slack that stays zero along a `direction` of the variables."""
        step = np.zeros(len(self._values))
        step[self._problem.graph.variables] = direction
        lead = self._prices - self._slacks
        present = lead(self._values)
        return np.where(np.abs(present) > OPEN * self._pair_sizes, present, lead.along(step)) > 0

    def on_branch(self, is_tight: Mask, walls: Indices) -> Problem:
        """The problem with one side of each pair at zero, within some of the walls."""
        problem = self._problem
        is_zero = np.isin(problem.graph.variables, self._prices.columns[~is_tight])
        lower, upper = (np.where(is_zero, 0.0, each) for each in (problem.lower, problem.upper))
        tight, loose = (self._slacks.take(np.flatnonzero(each)) for each in (is_tight, ~is_tight))
        problem = replace(problem, lower=lower, upper=upper)
        problem = _with_rows(problem, Affine.stack([self._balances, tight]), Role.EQUALITY)
        return _with_rows(problem, Affine.stack([-loose, self.walls.take(walls)]))

    def distances(self, lengths: Vector) -> Vector:
        """How far each wall is, with the leader's variables measured in these `lengths`."""
        by_slot = np.append(np.zeros(self.space.graph.size), self.sizes)
        by_slot[self.space.variables] = lengths
        return -self.walls(self._values) / positive(self.walls.largest(by_slot))

    def crossed(self, values: Vector) -> Mask:
        """The walls that these values of the slots are beyond."""
        return self.walls(values) > NOISE * self.walls.magnitudes(np.abs(values))

    def touched(self, x: Vector, moves: Vector) -> Mask:
        """By limit, whether it has a wall at the variables `x`, which came by these `moves`."""
        graph = self._problem.graph
        room = TOUCHED * self.walls.magnitudes(graph.by_slot(np.abs(x) + moves))
        is_near = self.walls(graph.by_slot(x)) >= -room
        return np.bincount(self._limits[is_near], minlength=len(self._face.signs)) > 0

    def reply(self, values: Vector) -> Reply:
        """The followers' reply at these values of the piece's slots."""
        space = self.space
        whole = self._face.conditions.reply.values.copy()
        whole[space.variables] = values[space.variables]
        moves = values[self._slots] - self._values[self._slots]
        return self._face.moved(whole, self._face.step + self._slopes @ moves)

    def _bend(self) -> None:
        """Add to the objective the curvature that it has through nonlinear followers."""
        space = self.space
        problem = self._problem
        point = OpenGraph(problem.graph, Context(NO_VALUES)).evaluate(self.x)
        tangent = point.tangents(problem.objective, lowest=1)
        gradient = finite(tangent.transposed(np.ones(1), problem.graph.size)[space.read])
        followers = space.followers
        conditions = self._face.conditions
        weighted = (followers.equations * self._face.adjoint(space.reads.T @ gradient)).total()
        local = LocalModel(len(self._slots), kinks=False)
        blur = np.zeros(len(followers.graph.variables))
        expansion = expand(conditions.point, local, blur, self._changes())
        hessian = sparse.csr_array(System(local, expansion.of(weighted)).hessian(np.zeros(0)))
        used = np.unique(hessian.indices)
        scales = curvature_units(np.abs(hessian.diagonal()[used]))
        values, vectors = eigenpairs(hessian[used][:, used].toarray() * np.outer(scales, scales))
        kept = np.abs(values) > NOISE * np.abs(values).max(initial=0.0)
        if kept.any():
            factors = Affine.matrix(vectors[:, kept].T / scales, self._slots[used])
            calls = [Call([form], None, True) for form in unstack(factors - factors(self._values))]
            problem, slots = _with_layer(problem, Square, calls)
            squares = Affine.of(slots, values[kept] / 2).total()
            self._problem = replace(problem, objective=problem.objective + squares)

    def _changes(self) -> Affine:
        """The change of each variable of the whole problem, as a function of the parameters'."""
        followers = self.space.followers
        width = followers.width
        prices = followers.prices.functions
        is_priced = self._face.is_active | self._face.is_open
        has_sign = prices.values * self._face.signs[prices.rows] > 0
        is_equality = followers.low == followers.high
        prices = prices.entries(is_priced[prices.rows] & (has_sign | is_equality[prices.rows]))
        unknowns = Affine.matrix(self._slopes, np.arange(len(self._slots)))
        changes = [
            Affine.of(np.arange(len(followers.inputs))),
            unknowns.take(np.arange(width)),
            unknowns.take(width + prices.rows) * (1 / prices.values),
        ]
        slots = np.concatenate([followers.inputs, followers.slots, prices.columns])
        variables = followers.graph.variables
        return Affine.stack(changes).gathered(np.searchsorted(variables, slots), len(variables))

    @property
    def sizes(self) -> Vector:
        """The typical sizes of the loose unknowns."""
        return self._face.conditions.sizes[self._face.loose]

    def _sample(self, point: Vector) -> Sample:
        return Sample(self._read(point), self._read.linear_part, np.zeros(len(self._read)))

    def _functions(self, slopes: sparse.csr_array, values: Vector) -> Affine:
        """The functions with these slopes by the parameters, and these values at the reply."""
        linear = Affine.matrix(slopes, self._slots)
        linear = linear.entries(linear.values != 0)
        return linear + (values - linear(self._values))

    def _equations(self, which: Indices) -> Affine:
        return self._functions(self._face.level_slopes(self._slopes, which), self._levels[which])

    def _with_loose(self, problem: Problem, whole: Problem) -> Problem:
        """The problem with the loose unknowns as variables, which start where the whole's do."""
        face = self._face
        width = self.space.followers.width
        count = len(face.loose)
        slots = self._slots[len(self._slots) - count :]
        signs = np.append(np.zeros(width), face.signs * face.is_open)[face.loose]
        starts = whole.graph.by_slot(whole.start)[self.space.followers.slots]
        starts = np.append(starts, np.zeros(len(face.signs)))[face.loose]
        problem = _with_slots(problem, count, AFFINE)
        return replace(
            problem,
            graph=replace(problem.graph, variables=np.append(problem.graph.variables, slots)),
            lower=np.append(problem.lower, np.where(signs > 0, 0.0, -np.inf)),
            upper=np.append(problem.upper, np.where(signs < 0, 0.0, np.inf)),
            integer=np.append(problem.integer, np.zeros(count, dtype=bool)),
            hidden=np.append(problem.hidden, np.ones(count, dtype=bool)),
            start=np.append(problem.start, starts),
            variable_names=[*problem.variable_names, *[NAME] * count],
        )

    def _add_conditions(self) -> None:
        """Add the equations of the undecided unknowns, and each open limit's complementarity."""
        face = self._face
        self._balances = self._equations(face.undecided)
        opened = np.flatnonzero(face.is_open)
        unknowns = self.space.followers.width + opened
        excess = self._equations(unknowns) * face.signs[opened]
        moving = np.unique(excess.rows)
        self._slacks = -excess.take(moving)
        self._pair_sizes = face.conditions.level_sizes[unknowns[moving]]
        # With this factor a price has the units of its slack.
        factors = (
            face.signs[opened[moving]] * self._pair_sizes / face.conditions.sizes[unknowns[moving]]
        )
        self._prices = Affine.of(self._slots[len(self._slots) - len(opened) + moving], factors)


def _met(rows: Affine, values: Vector, sizes: Vector) -> Affine:
    """The rows, each shifted to zero at these values if it is nearly so."""
    levels = rows(values)
    return rows - np.where(np.abs(levels) <= OPEN * sizes, levels, 0.0)


def _with_rows(problem: Problem, rows: Affine, role: Role = Role.INEQUALITY) -> Problem:
    """The problem with those of the rows that are not constants."""
    rows = rows.take(np.unique(rows.rows))
    return problem.with_more(rows, [NAME] * len(rows), role)


def _with_layer(problem: Problem, atom: type[Atom], calls: list[Call]) -> tuple[Problem, Indices]:
    """The problem with more convex nodes of the variables, and their slots."""
    slots = problem.graph.size + np.arange(len(calls))
    problem = _with_slots(problem, len(calls), CONVEX)
    layers = [*problem.graph.layers, atom(calls, slots, [NAME] * len(calls))]
    return replace(problem, graph=replace(problem.graph, layers=layers)), slots


def _with_slots(problem: Problem, count: int, curvature: int) -> Problem:
    graph = problem.graph
    wider = replace(
        graph,
        curvature=np.append(graph.curvature, np.full(count, curvature)),
        intervals=np.vstack([graph.intervals, np.tile(ANYWHERE, (count, 1))]),
        optional=np.append(graph.optional, np.zeros(count, dtype=bool)),
    )
    return replace(problem, graph=wider)
