"""Two ways to find the best point that gives up certain scenarios, and keeps all others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_adc.budget import Budget, simplex_work
from pyomo_adc.convex.affine import NO_INDICES, Affine, Indices, Mask, Vector
from pyomo_adc.convex.conditioning import Conditioned
from pyomo_adc.convex.persistent import PersistentLP
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Status
from pyomo_adc.families.risk.scenarios import Losses
from pyomo_adc.families.risk.window import Window, vertex_rows
from pyomo_adc.families.risk.writer import Side, Writer
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.protocols import Explorer, Visited
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate

Dropped = Mapping[Side, Indices]

MISSED = 1e-8  # of a loss's radius: more than HiGHS leaves in a row
#: Times the largest cost: the price of keeping a probability's scenario beyond its threshold.
OVERRUN = 1e3
INSIDE = 1e-11  # of a loss's radius: such a scenario is kept so far inside, past all rounding
#: The idle rows are removed once there are this many times as many as one solve begins with.
CROWDED = 4
LOSS_ENTRY = 0.002  # the work for each entry of the scenarios' matrix, with its share of sorting


class Trial(NamedTuple):
    """A point that the search has tried, with each term's losses there."""

    x: Vector
    merit: float  # only one polisher's can be compared
    losses: Sequence[Losses]
    #: The scenarios that hold the point back, each with its price.
    binding: Sequence[tuple[float, Side, int]] = ()
    point: Visited | None = None  # the explorer's own, which only a `Stepper` has


class Polisher(Protocol):
    """Solves the problem with given scenarios given up."""

    def at(self, x: Vector) -> Trial:
        """The trial at `x`, without a solve. Its merit is not known, and is given as infinite."""

    def solve(self, near: Trial, dropped: Dropped) -> Trial | None:
        """The best point that keeps all scenarios but those `dropped`, found from `near`. None if
        the solve gives no point."""


class Stepper:
    """A `Polisher` for any model. Each solve is one of the explorer's steps, built anew."""

    def __init__(
        self, evaluator: Evaluator, writer: Writer, explorer: Explorer, work: Budget
    ) -> None:
        self._evaluator = evaluator
        self._writer = writer
        self._explorer = explorer
        self._work = work

    def at(self, x: Vector) -> Trial:
        return self._trial(self._explorer.evaluate(x))

    def solve(self, near: Trial, dropped: Dropped) -> Trial | None:
        windows = {
            side: Window.without(near.losses[side[0]], side[1], scenarios, 0.0)
            for side, scenarios in dropped.items()
        }
        return self.through(near, windows)

    def through(self, near: Trial, windows: Mapping[Side, Window]) -> Trial | None:
        """One step from `near`, with these windows as the models of their sides. None if the step
        stays where it is, or the work is spent."""
        if self._work.left <= 0:
            return None
        explorer = self._explorer
        assert near.point is not None
        before = explorer.budget.spent
        point = explorer.step(near.point, {self._evaluator: self._writer.through(windows)})
        self._work.left -= explorer.budget.spent - before  # the explorer has charged the whole
        if point is near.point:
            return None
        binding = [
            (price, side, scenario)
            for side, rows in self._writer.rows.items()
            if side in windows
            for price, scenario in zip(rows.prices.tolist(), rows.binding.tolist(), strict=True)
        ]
        return self._trial(point)._replace(merit=explorer.merit(point), binding=binding)

    def _trial(self, point: Visited) -> Trial:
        return Trial(point.x, np.inf, point.sample_of(self._evaluator).losses, (), point)


@dataclass
class Bare:
    """Stands in for a layer while a subproblem is built, and writes no rows. It notes the bound of
    each side, so that `Simplex` can add the scenarios' rows itself."""

    bounds: dict[Side, Affine] = field(default_factory=dict)
    model: Surrogate | None = None

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._note(model, which, bound, 1.0)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._note(model, which, bound, -1.0)

    def _note(self, model: Surrogate, which: Indices, bound: Affine, sign: float) -> None:
        self.model = model
        for at, term in enumerate(which.tolist()):
            self.bounds[term, sign] = Affine.of(bound.columns[[at]], sign)


class _Growth(Enum):
    """Why the LP needs more rows, which decides the pieces that get them."""

    START = auto()  # before a solve: the worst pieces, unless they have rows
    SOLUTION = auto()  # the worst pieces that the LP's solution misses
    UNBOUNDED = auto()  # the worst pieces without rows, as many as there are rows already


class Simplex:
    """A `Polisher` that keeps one LP and switches its rows on and off. It needs losses that are
    linear in the variables, in a model that is otherwise linear too. The LP has rows only for the
    scenarios that have mattered lately."""

    def __init__(
        self,
        program: Program,
        x: Indices,
        bare: Bare,
        tails: Mapping[Side, float | None],
        writer: Writer,
        explorer: Explorer,
        work: Budget,
    ) -> None:
        self._x = x
        self._explorer = explorer
        self._work = work
        self._sets = [risk.scenarios for risk in writer.items]
        assert bare.model is not None
        self._model = model = bare.model
        self._slots = explorer.best.graph.variables
        self._sides = list(bare.bounds)
        self._levels = dict(bare.bounds)
        self._masses = {side: bare.bounds[side] for side in self._sides if tails[side] is None}
        price = OVERRUN * Conditioned(program).cost_size
        for side in self._masses:
            radius = self._sets[side[0]].typical_change(model.radius)
            column = program.add_columns(f"overrun{side}", 1, -INSIDE * radius, scale=radius)
            program.add_cost(Affine.of(column, price / (radius or 1.0)))
            self._levels[side] = Affine.of(column)
        self._lp = PersistentLP(program)
        self._batch = vertex_rows(len(x))
        #: By row that was added to the LP: its side's number, its piece, and whether it holds.
        self._numbers = NO_INDICES
        self._pieces = NO_INDICES
        self._on = np.zeros(0, dtype=bool)
        #: The pieces that held the last solution back, each with its price.
        self.binding_pieces: list[tuple[float, Side, int]] = []

    def at(self, x: Vector) -> Trial:
        values = np.zeros(len(self._model.centre))
        values[self._slots] = x
        self._work.charge(LOSS_ENTRY * sum(scenarios.matrix.size for scenarios in self._sets))
        return Trial(x, np.inf, [scenarios.at(values) for scenarios in self._sets])

    def solve(self, near: Trial, dropped: Dropped) -> Trial | None:
        """Solve the LP, and add the rows that its solution misses, until it misses none."""
        wanted = [self._wanted(near, side, dropped[side]) for side in self._sides]
        self._hold(wanted)
        for side, bound in self._masses.items():
            mass = self._sets[side[0]].probabilities[dropped[side]].sum() - (side[1] > 0)
            self._lp.bound(int(bound.columns[0]), side[1] * mass, side[1] * mass)
        if not near.binding:
            self._grow(near, wanted, _Growth.START)
        while True:
            self._explorer.count()
            status = self._lp.solve(self._explorer.budget.watch.remaining)
            self._work.charge(simplex_work(self._lp.height * self._lp.width, self._lp.pivots))
            if status is Status.OPTIMAL:
                near = self.at(self._lp.point[self._x])
                if not self._grow(near, wanted, _Growth.SOLUTION):
                    return self._priced(near)
            elif status is not Status.UNBOUNDED or not self._grow(near, wanted, _Growth.UNBOUNDED):
                return None

    def _wanted(self, near: Trial, side: Side, dropped: Indices) -> Mask:
        """A mask of the pieces that must hold for the scenarios that are kept. A maximum needs all
        its pieces, and its negative only the active one."""
        losses = near.losses[side[0]]
        scenarios = losses.scenarios
        kept = np.ones(scenarios.count, dtype=bool)
        kept[dropped] = False
        if not scenarios.is_joint:
            return kept
        if side[1] > 0:
            return np.repeat(kept, np.diff(scenarios.starts))
        return np.bincount(losses.active(np.flatnonzero(kept)), minlength=len(losses.pieces)) > 0

    def _hold(self, wanted: list[Mask]) -> None:
        """Switch on the LP's rows of the `wanted` pieces, and switch off the others."""
        on = np.zeros(len(self._on), dtype=bool)
        for number, pieces in enumerate(wanted):
            own = self._numbers == number
            on[own] = pieces[self._pieces[own]]
        self._lp.switch(np.flatnonzero(on & ~self._on), True)
        self._lp.switch(np.flatnonzero(self._on & ~on), False)
        self._on = on

    def _grow(self, near: Trial, wanted: list[Mask], growth: _Growth) -> bool:
        """Add rows for a batch of the `wanted` pieces that are worst at `near`. True if any was
        added."""
        height = len(self._on)
        for number, (side, pieces) in enumerate(zip(self._sides, wanted, strict=True)):
            losses = near.losses[side[0]]
            present = self._pieces[self._numbers == number]
            values = np.where(pieces, losses.pieces if side[1] > 0 else -losses.pieces, -np.inf)
            floor = -np.inf
            if growth is not _Growth.START:
                values[present] = -np.inf
            if growth is _Growth.SOLUTION:
                floor = self._levels[side].along(self._lp.point)[0]
                floor += MISSED * losses.scenarios.typical_change(self._model.radius)
            most = max(self._batch, height) if growth is _Growth.UNBOUNDED else self._batch
            fresh = losses.scenarios.worst_pieces(losses.scenarios.table(values), floor, most)
            if growth is _Growth.START:
                fresh = np.setdiff1d(fresh, present)
            if len(fresh):
                self._add(number, fresh)
        return len(self._on) > height

    def _add(self, number: int, pieces: Indices) -> None:
        """Add the rows `sign * piece <= level` for the side with this `number`."""
        side = self._sides[number]
        body = self._model.above(self._sets[side[0]].functions(pieces) * side[1])
        self._lp.add(body - self._levels[side].repeated(len(pieces)))
        self._numbers = np.append(self._numbers, np.full(len(pieces), number))
        self._pieces = np.append(self._pieces, pieces)
        self._on = np.append(self._on, np.ones(len(pieces), dtype=bool))

    def _priced(self, trial: Trial) -> Trial:
        """The trial at the LP's solution, with its merit and its binding scenarios."""
        prices = self._lp.prices()
        self.binding_pieces = [
            (float(prices[row]), self._sides[self._numbers[row]], int(self._pieces[row]))
            for row in np.flatnonzero(prices > MISSED * prices.max(initial=0.0)).tolist()
        ]
        binding = [
            (price, side, int(self._sets[side[0]].owners[piece]))
            for price, side, piece in self.binding_pieces
        ]
        trial = trial._replace(merit=self._lp.objective, binding=binding)
        if len(self._on) > CROWDED * self._batch * len(self._sides):
            self._tidy(trial, prices)
        return trial

    def _tidy(self, trial: Trial, prices: Vector) -> None:
        """Remove all rows but those that have a multiplier, and those nearest to binding."""
        kept = prices != 0
        for number, side in enumerate(self._sides):
            own = np.flatnonzero(self._numbers == number)
            level = self._levels[side].along(self._lp.point)[0]
            distances = np.abs(side[1] * trial.losses[side[0]].pieces[self._pieces[own]] - level)
            kept[own[np.argsort(distances)[: 2 * self._batch]]] = True
        self._lp.remove(np.flatnonzero(~kept))
        self._numbers = self._numbers[kept]
        self._pieces = self._pieces[kept]
        self._on = self._on[kept]
