"""The proved answer of any level, at any inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.inner.accuracy import ROUNDING, cleaned
from pyomo_adc.levels.draft import Draft
from pyomo_adc.levels.enumeration import choices
from pyomo_adc.levels.game import Game
from pyomo_adc.levels.level import Answer, Level, Use, first, without_first
from pyomo_adc.levels.linear import Linear
from pyomo_adc.levels.play import play
from pyomo_adc.levels.tools import Tools
from pyomo_adc.levels.vertices import on_grid

GAP = 1e-7  # of a level with levels of its own: a hundred times that of each of theirs
MOST_CHOICES = 2000  # of a nonlinear level: evaluating so many takes as long as a global solver


class Oracles:
    """It keeps each level's hot start, and every answer so far."""

    def __init__(self, tools: Tools) -> None:
        self.tools = tools
        self._linear: dict[Level, Linear | None] = {}
        self.known: dict[tuple[Level, bytes], Answer] = {}

    def __getstate__(self) -> dict[str, object]:
        """A worker starts afresh, since HiGHS's state cannot be pickled."""
        return {"tools": replace(self.tools, backend=None), "_linear": {}, "known": {}}

    def linear(self, level: Level) -> Linear | None:
        if level not in self._linear:
            self._linear[level] = Linear.of(level, self.tools)
        return self._linear[level]

    def answer(self, level: Level, inputs: Vector) -> Answer:
        """Raise `TimeLimit` if the time runs out first, and `ModelError` if nothing can be
        proved."""
        key = level, (inputs + 0.0).tobytes()
        found = self.known.get(key)
        if found is None:
            linear = self.linear(level)
            found = self._played(level, inputs) if linear is None else linear.solve(inputs)
            if found.columns is not None and np.isfinite(found.value):
                noise = level.cost_noise(inputs, found.columns)
                found = found._replace(value=float(cleaned(found.value, noise, 1.0)))
            self.known[key] = found
        return found

    def solved(self, draft: Draft, uses: Sequence[Use], gap: float, start: Vector) -> Game:
        game = Game(draft.copy(), uses, self, gap)
        game.start[: len(start)] = start[: draft.width]
        game.narrow()
        play(game)
        return game

    def polished(self, level: Level, inputs: Vector, columns: Vector) -> Vector:
        if level.children:
            return columns
        draft = Draft.empty()
        ends = np.where(level.integer[:, None], columns[:, None], level.ends)
        _state(draft, level, inputs, Affine.of(draft.variables(ends, False, level.name)))
        found = self.tools.solve_locally(draft, columns)
        return columns if found.point is None else found.point[: len(columns)]

    def _played(self, level: Level, inputs: Vector) -> Answer:
        """Solve a level that is nonlinear or has levels of its own."""
        draft = Draft.empty()
        own = on_grid(level, inputs, draft)
        if own is None:
            own = Affine.of(draft.variables(level.ends, level.integer, level.name))
            draft.add_sets(level, own.columns)
            shown = level
        else:  # the draft has the rows already
            none = np.zeros(0, dtype=bool)
            shown = replace(level, functions=first(level.functions), equal=none, leeway=1.0 * none)
        if not (level.children or level.special_sets) and draft.integer.all():
            found = _tried(shown, inputs, own, draft)
            if found is not None:
                return found
        given = _state(draft, shown, inputs, own)
        game = self.solved(
            draft, [child.placed(given) for child in level.children], GAP, own.constant[:0]
        )
        if game.is_unbounded:
            return Answer(-np.inf)
        if not game.is_closed:
            raise _unproved(level, game.excuse)
        if game.best is None:
            return Answer(np.inf)
        columns = own(game.best.point)
        values, parts = level.at(np.append(inputs, columns))
        is_missed = bool(level.curves) and (level.misses(values) > ROUNDING * parts[1:]).any()
        error = is_missed * self.tools.settings.feasibility_tolerance * float(parts[0])
        return Answer(game.objective, columns, game.best.answers, error)


def _state(draft: Draft, level: Level, inputs: Vector, own: Affine) -> Affine:
    """Give a draft the level's cost and rows. Return all its columns as functions of slots."""
    given = Affine.stack([Affine.constants(inputs), own])
    functions = draft.functions(level, given)
    draft.cost = first(functions)
    draft.require(without_first(functions), level.name, level.equal, level.slack(inputs))
    draft.statement.add_domains()
    return given


def _tried(level: Level, inputs: Vector, own: Affine, draft: Draft) -> Answer | None:
    """The best of all choices of a draft's integers, if they are few."""
    if not np.isfinite(draft.ends).all():
        return None
    table = choices(draft, np.arange(draft.width), MOST_CHOICES)
    if table is None:
        return None
    best = Answer(np.inf)
    slack = level.slack(inputs)
    for choice in table:
        columns = np.append(inputs, own(choice))
        values, parts = level.at(columns)
        misses = level.misses(values)
        is_feasible = np.isfinite(values).all() and (misses <= slack + ROUNDING * parts[1:]).all()
        if is_feasible and values[0] < best.value:
            best = Answer(float(values[0]), columns[level.inputs :])
    return best


def _unproved(level: Level, excuse: str) -> ModelError:
    """The refusal of a level whose global optimum cannot be proved."""
    fault = level.doubt or f"The inner problem '{level.name}' is not convex."
    advice = "Bound its variables, or let its outer variables be integers with few values."
    return ModelError(f"{fault} Its global optimum could not be proved. {excuse or advice}")
