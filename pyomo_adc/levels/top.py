"""The user's own game: it has limits, a history and workers, and all its values are finite."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_adc.algorithm.history import History
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.convex.affine import Vector
from pyomo_adc.levels.draft import Draft
from pyomo_adc.levels.game import Candidate, Game
from pyomo_adc.levels.level import Answer, Use
from pyomo_adc.levels.linear import Relaxed
from pyomo_adc.levels.oracle import Oracles
from pyomo_adc.levels.tools import Found
from pyomo_adc.parallel import Pool
from pyomo_adc.parallel.pool import Held
from pyomo_adc.search.incumbents import DEFAULT_GAP, Standing
from pyomo_adc.search.state import Announcer, Tally

WORK = 1e8  # of one solve at an effort of 1, in nodes times rows: some minutes at most
LEAST_EFFORT = 0.01  # even an effort of 0 must give the master a few nodes
FIRST_SHARE = 0.5  # of the time left, for a solve before the time of a visit is known
LAST_SHARE = 0.9  # for the only solve, whose visit may also use the overtime
PART_SHARE = 0.3  # of it, for a solve that only looks for a point
RESERVE = 1.3  # times the longest visit: what a solve leaves for the next
LATE = 0.4  # of the time limit: after that, a point comes before a bound


class Solver:
    """The job of one use, which a worker holds with its hot starts."""

    def __init__(self, use: Use, oracles: Oracles) -> None:
        self._use = use
        self._oracles = oracles

    def __call__(self, point: Vector, is_relaxed: bool, check: object = None) -> tuple[Any, float]:
        """The answer or the relaxation at the point, and the work that it took."""
        oracles, use = self._oracles, self._use
        before = oracles.tools.budget.spent
        inputs = use.inputs(point)
        linear = oracles.linear(use.level)
        found = (
            linear.relaxed(inputs) if linear and is_relaxed else oracles.answer(use.level, inputs)
        )
        return found, oracles.tools.budget.spent - before


class TopGame(Game):
    """Each turn is an entry of the history."""

    is_top = True
    oracles: Oracles

    def __init__(
        self,
        base: Draft,
        uses: Sequence[Use],
        oracles: Oracles,
        pool: Pool,
        history: History,
        announce: Announcer,
    ) -> None:
        settings = oracles.tools.settings
        super().__init__(base, uses, oracles, DEFAULT_GAP if settings.gap is None else settings.gap)
        self.effort = max(settings.effort, LEAST_EFFORT) if settings.gap is None else np.inf
        for slot, variable in base.statement.variables.items():
            self.start[slot] = variable.start
        self.tallies: dict[str, Tally] = {}
        self.has_held = False  # whether the last visit found nothing better than an earlier one
        self._pool = pool
        self._history = history
        self._announce = announce
        self._longest_visit = 0.0
        self._was_timed = False

    @property
    def is_late(self) -> bool:
        watch = self.budget.watch
        return watch.elapsed > LATE * (watch.elapsed + watch.remaining)

    @property
    def has_time(self) -> bool:
        watch = self.budget.watch
        return self._was_timed and watch.remaining > 2 * RESERVE * self._longest_visit

    @property
    def was_timed(self) -> bool:
        """Whether the clock ended a solve of the last turn."""
        return self._was_timed

    @property
    def relative_gap(self) -> float:
        """As `results.adc.gap`."""
        difference = self.objective - self.bound
        size = abs(self.objective - self.constant)
        if self.best is None or difference == np.inf:
            return np.inf
        if difference <= self.accuracy or (self.is_proved and difference > self.gap * size):
            return 0.0
        return difference / size if size else np.inf

    def solve(
        self,
        draft: Draft,
        gap: float,
        start: Vector | None = None,
        share: float = 1.0,
        is_last: bool = False,
    ) -> Found:
        """The solver is left enough time to visit its point."""
        watch = self.budget.watch
        left = watch.check()
        usable = max(1 - RESERVE * self._longest_visit / left, PART_SHARE)
        fraction = usable if self._longest_visit else LAST_SHARE if is_last else FIRST_SHARE
        work = WORK * self.effort
        if share < 1:
            fraction, work = min(fraction, PART_SHARE), WORK * share
        start = self.start if start is None else start
        began = watch.elapsed
        with watch.share(fraction):
            effort = self.tools.settings.effort * is_last
            found = self.tools.solve(draft, gap, work, start, self.constant, effort)
        self._was_timed |= found.is_cut_short and watch.elapsed - began > fraction * left / 2
        return found

    @contextmanager
    def turn(self, strategy: str) -> Iterator[None]:
        watch, history = self.budget.watch, self._history
        history.check()
        history.strategy = strategy
        tally = self.tallies.setdefault(strategy, Tally(strategy))
        began, before = watch.elapsed, self.best
        watch.check()
        self._was_timed = False
        try:
            yield
        finally:
            tally.seconds += watch.elapsed - began
        if watch.is_interrupted:
            raise KeyboardInterrupt
        best = self.best
        moves = 0.0 if best is None or before is None else (best.point - before.point)[self.linking]
        entry = {
            "k": len(history.entries),
            "kind": "search",
            "gamma": 0.0,
            "objective": self.base.statement.sense * self.objective + 0.0,
            "violation": np.inf if best is None else self.base.violation(best.point),
            "feasible": best is not None,
            "step_length": float(np.linalg.norm(moves)),
            "seconds": watch.elapsed,
        }
        history.add(entry)

    def keep(self, candidate: Candidate) -> None:
        is_gain = candidate.objective < self.objective - self.accuracy
        super().keep(candidate)
        if is_gain:
            self._note_gain()

    def raise_bound(self, bound: float) -> None:
        before = self.bound
        super().raise_bound(bound)
        if before < self.bound < np.inf:
            self._history.bound = self.base.statement.sense * self.bound + 0.0
            self._note_gain()

    def _note_gain(self) -> None:
        name, sense = self._history.strategy, self.base.statement.sense
        self.tallies.setdefault(name, Tally(name)).improvements += 1
        standing = Standing(
            sense * self.objective + 0.0, sense * self.bound + 0.0, self.relative_gap
        )
        self._announce(name, standing)

    def visit(self, point: Vector, outcome: Outcome | None = None, is_whole: bool = True) -> float:
        """The first point may take a little longer than the limit, and follow Ctrl-C."""
        watch = self.budget.watch
        began, was_interrupted = watch.elapsed, watch.is_interrupted
        before = self.best
        watch.is_interrupted = False
        try:
            with watch.overtime() if self.best is None else watch.share(1.0):
                objective = super().visit(point, outcome, is_whole)
        finally:
            watch.is_interrupted |= was_interrupted
        self._longest_visit = max(self._longest_visit, watch.elapsed - began)
        self.has_held = before is not None and self.best is before
        return objective

    def rules_out(self, values: Vector) -> bool:
        """A linear level that is unbounded at one point has no optimum at any."""
        for use, value in zip(self.uses, values, strict=True):
            if value == -np.inf and use.level.is_linear:
                detail = (
                    f"the inner problem '{use.level.name}' is unbounded wherever it is feasible"
                )
                raise Stop(Ending.INFEASIBLE, detail)
        return not np.isfinite(values).all()

    def answers(self, point: Vector) -> list[Answer]:
        known = self.oracles.known
        keys = [(use.level, (use.inputs(point) + 0.0).tobytes()) for use in self.uses]
        if self._held is not None and not all(key in known for key in keys):
            known.update(zip(keys, self._shared(point, False), strict=True))
        return super().answers(point)

    def relaxations(self, point: Vector) -> list[Relaxed | None]:
        return super().relaxations(point) if self._held is None else self._shared(point, True)

    @cached_property
    def _held(self) -> Held[tuple[Any, float]] | None:
        if self._pool.size == 1 or len(self.uses) == 1:
            return None
        return self._pool.hold([Solver(use, self.oracles) for use in self.uses])

    def _shared(self, point: Vector, is_relaxed: bool) -> list[Any]:
        assert self._held is not None
        results = self._held(point, is_relaxed)
        self.budget.charge(sum(work for _, work in results))
        return [found for found, _ in results]
