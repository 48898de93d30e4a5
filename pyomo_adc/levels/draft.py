"""A problem that is being put together from a statement and from copies of levels."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_adc.convex.affine import NO_PAIRS, Affine, Indices, Mask, Vector, broadcast
from pyomo_adc.convex.propagation import is_empty, largest, propagated
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.form import Form, stack, unstack
from pyomo_adc.graph.formula import Unreadable
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import ALWAYS_TRUE, Row, Statement
from pyomo_adc.levels.level import Level, Use, first, substituted, without_first
from pyomo_adc.milp.model import Milp

RESIDUAL = 1e-8  # of a row's parts: ten times what a checked solve leaves


class Rows(NamedTuple):
    """`bodies <= 0`, or `== 0` where `equal`, each to within its `leeway`."""

    bodies: Affine
    equal: Mask
    leeway: Vector
    name: object = ""

    def loosened(self) -> Rows:
        """The same with no leeway. An equality that had some becomes two inequalities."""
        if not self.leeway.any():
            return self
        split = np.flatnonzero(self.equal & (self.leeway > 0))
        other = -self.bodies.take(split) - self.leeway[split]
        equal = np.append(self.equal & (self.leeway == 0), np.zeros(len(split), dtype=bool))
        return Rows(Affine.stack([self.bodies - self.leeway, other]), equal, 0.0 * equal, self.name)

    @property
    def sides(self) -> Affine:
        """As inequalities alone."""
        bodies, equal, _, _ = self.loosened()
        return Affine.stack([bodies, -bodies.take(np.flatnonzero(equal))])


class Draft:
    """Minimise `cost` subject to the `blocks`, of which the first has the statement's own rows.

    The further rows stay arrays, and reach the statement only if a nonlinear solver needs it.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement = statement = statement.copy()
        statement.levels = {}
        self.cost = stack([statement.objective])
        rows = statement.rows
        equal = np.array([row.role is Role.EQUALITY for row in rows], dtype=bool)
        leeway = np.array([row.leeway for row in rows], dtype=float)
        self.blocks = [Rows(stack([row.body for row in rows]), equal, leeway)]
        self._ends: Vector = np.empty((0, 2))
        self._integer = np.empty(0, dtype=bool)

    @staticmethod
    def empty() -> Draft:
        return Draft(Statement(Builder(), {}, Form(), 1.0, []))

    def copy(self) -> Draft:
        """A draft that can be changed while this one stays as it is."""
        other = copy.copy(self)
        other.statement = self.statement.copy()
        other.blocks = list(self.blocks)
        return other

    @property
    def width(self) -> int:
        """The number of slots."""
        return len(self.statement.builder.nodes)

    @property
    def ends(self) -> Vector:
        """By slot, its bounds."""
        self._catch_up()
        return self._ends

    @property
    def integer(self) -> Mask:
        self._catch_up()
        return self._integer

    @property
    def is_binary(self) -> Mask:
        """The integers that have at most two values."""
        return self.integer & (self.ends[:, 1] - self.ends[:, 0] <= 1)

    @property
    def is_linear(self) -> bool:
        """Whether it is a MILP, perhaps with exclusions."""
        statement = self.statement
        return len(statement.variables) == self.width and not statement.special_sets

    @property
    def sides(self) -> Affine:
        """All rows, as inequalities alone."""
        return Affine.stack([block.sides for block in self.blocks])

    def _catch_up(self) -> None:
        """Extend the arrays to the slots that were added since they were last read."""
        new = range(len(self._integer), self.width)
        if new:
            nodes, variables = self.statement.builder.nodes, self.statement.variables
            ends = [variables[s][:2] if s in variables else nodes[s].interval for s in new]
            self._ends = np.concatenate([self._ends, ends])
            whole = [s in variables and variables[s].integer for s in new]
            self._integer = np.append(self._integer, whole)

    def variables(self, ends: Vector, integer: ArrayLike, name: object) -> Indices:
        """Add variables, and return their slots."""
        statement = self.statement
        slots = statement.add_variables(list(map(tuple, ends.tolist())), name)
        for at in np.flatnonzero(broadcast(integer, len(slots))).tolist():
            variable = statement.variables[slots[at]]
            statement.variables[slots[at]] = type(variable)(*variable[:4], True, True)
        return np.arange(slots.start, slots.stop)

    def binaries(self, count: int, name: object) -> Affine:
        return Affine.of(self.variables(np.tile([0.0, 1.0], (count, 1)), True, name))

    def bound(self, slots: Indices, ends: Vector) -> None:
        """Give these variables other bounds."""
        self._ends = self.ends.copy()
        self._ends[slots] = ends
        nodes, variables = self.statement.builder.nodes, self.statement.variables
        for slot, (low, high) in zip(slots.tolist(), ends.tolist(), strict=True):
            variables[slot] = variables[slot]._replace(lower=low, upper=high)
            nodes[slot] = nodes[slot]._replace(interval=(low, high))

    def pin(self, slots: Indices, values: Vector) -> None:
        """Make both bounds of these variables their `values`."""
        self.bound(slots, np.column_stack([values, values]))

    def fix(self, slots: Indices, point: Vector) -> None:
        """Fix variables as they are at a solver's point, and forgive the rows its residuals."""
        self.pin(slots, point[slots])
        sizes = np.abs(point) * ~self.integer[: len(point)]
        for at, block in enumerate(self.blocks):
            misses = block.bodies(point)
            is_small = np.abs(misses) <= RESIDUAL * block.bodies.magnitudes.along(sizes)
            shifts = np.where(is_small & (block.equal | (misses > 0)), misses, 0.0)
            self.blocks[at] = block._replace(bodies=block.bodies - shifts)

    def require(
        self, bodies: Affine, name: object, equal: ArrayLike = False, leeway: ArrayLike = 0.0
    ) -> None:
        """Add the rows `bodies <= 0`, or `== 0` where `equal`."""
        count = len(bodies)
        self.blocks.append(Rows(bodies, np.full(count, equal), broadcast(leeway, count), name))

    def imply(self, bodies: Affine, released: Affine, most: Vector, name: object) -> None:
        """Require `bodies <= 0` where `released`, a sum of binaries, is zero. Elsewhere they need
        be no more than `most`. One with no such bound gets a slack that excludes a binary."""
        if not len(released.values):
            self.require(bodies, name)
            return
        switches = released.repeated(len(bodies))
        is_bounded = np.isfinite(most)
        rows = bodies - switches * np.where(is_bounded, np.maximum(most, 0.0), 0.0)
        self.require(rows.take(np.flatnonzero(is_bounded)), name)
        for at in np.flatnonzero(~is_bounded):
            slack = self.variables(np.array([[0.0, np.inf]]), False, name)
            held = self.binaries(1, name)
            loose = bodies.take(np.array([at])) - Affine.of(slack)
            self.require(Affine.stack([loose, -held - released + 1.0]), name)
            self.statement.exclusions.append((int(slack[0]), int(held.columns[0])))

    def drop(self, is_dropped: list[Mask]) -> None:
        """Take out the marked rows of each block. The others keep their numbers."""
        for at, (block, gone) in enumerate(zip(self.blocks, is_dropped, strict=True)):
            self.blocks[at] = block._replace(bodies=block.bodies * ~gone, equal=block.equal & ~gone)
        for row in np.flatnonzero(is_dropped[0]):
            self.statement.rows[row] = ALWAYS_TRUE

    def functions(self, level: Level, given: Affine) -> Affine:
        """The level's cost and rows, with those functions of slots `given` for its columns."""
        found = substituted(level.functions, given)
        if not level.curves:
            return found
        builder = self.statement.builder
        builder.name = level.name
        arguments = unstack(given)
        try:
            forms = [
                builder.lowered(formula.replay(builder, [arguments[c] for c in columns]))
                for _, formula, columns in level.curves
            ]
        except Unreadable as error:
            raise ModelError(f"Cannot use '{level.name}'. {error}") from None
        places = np.array([curve.function for curve in level.curves])
        return found + stack(forms).gathered(places, len(found))

    def write(
        self, use: Use, slack: Vector | None = None, weight: float = 0.0
    ) -> tuple[Indices, list[Use]]:
        """Add a copy of a level's variables and rows, with `its cost <= its value`. Return the
        copy's slots and the uses of its children. `slack` is by function, the cost's first.

        A value that only the cost holds, with this `weight`, gives way to the copy's cost there.
        HiGHS is several times slower with a row between the two.
        """
        level = use.level
        shared = np.empty(0, dtype=np.intp) if use.exposed is None else use.exposed
        rest = slice(len(shared), None)
        own = np.append(shared, self.variables(level.ends[rest], level.integer[rest], level.name))
        given = Affine.stack([use.inputs, Affine.of(own)])
        functions = self.functions(level, given)
        slack = np.append(0.0, level.leeway) if slack is None else slack
        tie = first(functions) - Affine.of(np.array([use.value])) - slack[0]
        rows = Rows(without_first(functions), level.equal, slack[1:], level.name)
        if use.is_conditional:
            idle = self.ends.copy()
            idle[own] = np.clip(0.0, *level.ends.T)[:, None]
            idle[use.value] = 0.0
            bodies = Affine.stack([tie, rows.sides])
            self.imply(bodies, use.unless, largest(bodies, idle), level.name)
        elif weight:
            self.cost = self.cost + tie * weight
            self.blocks.append(rows)
        else:
            self.require(tie, level.name)
            self.blocks.append(rows)
        self.add_sets(level, own)
        self.statement.add_domains()
        return own, [replace(each.placed(given), unless=use.unless) for each in level.children]

    def add_sets(self, level: Level, own: Indices) -> None:
        """Add the level's SOS sets, on the slots of its own columns."""
        for each in level.special_sets:
            members = [m if isinstance(m, float) else int(own[m]) for m in each.members]
            self.statement.special_sets.append(each._replace(members=members))
        variables = self.statement.variables
        for column, name in level.member_names.items():
            variables[own[column]] = variables[own[column]]._replace(name=name)

    def implied_ends(self) -> Vector:
        """The bounds that the rows imply; or those given, if the rows leave no point."""
        ends = propagated(self.sides.merged(self.width), self.ends, self.integer)
        return self.ends if is_empty(ends) else ends

    def violation(self, point: Vector) -> float:
        """The most by which the point misses a row."""
        misses = [np.where(b.equal, np.abs(b.bodies(point)), b.bodies(point)) for b in self.blocks]
        return float(np.concatenate(misses).max(initial=0.0))

    def milp(self) -> Milp:
        """The draft as arrays. It must be linear."""
        blocks = [block.loosened() for block in self.blocks]
        exclusions = self.statement.exclusions
        return Milp(
            self.cost.transposed(np.ones(1), self.width),
            float(self.cost.constant[0]),
            Affine.stack([block.bodies for block in blocks]).merged(self.width),
            np.concatenate([block.equal for block in blocks]),
            self.ends,
            self.integer,
            np.array(exclusions, dtype=np.intp) if exclusions else NO_PAIRS,
            np.zeros(self.width),
        )

    def stated(self, start: Vector | None = None) -> Statement:
        """The draft as a statement. Its variables start as in `start`, where that has a number."""
        statement = self.statement.copy()
        (statement.objective,) = unstack(self.cost)
        for bodies, equal, leeway, name in self.blocks[1:]:
            roles = [Role.EQUALITY if each else Role.INEQUALITY for each in equal]
            triples = zip(unstack(bodies), roles, leeway.tolist(), strict=True)
            statement.rows += [Row(body, role, name, room) for body, role, room in triples]
        for slot, variable in statement.variables.items():
            if start is not None and slot < len(start) and np.isfinite(start[slot]):
                statement.variables[slot] = variable._replace(start=float(start[slot]))
        return statement
