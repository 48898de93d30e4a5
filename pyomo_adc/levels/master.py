"""A relaxation of a game: levels that are pushed down are written out, and the others get cuts."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.propagation import largest
from pyomo_adc.graph.curvature import CONVEX as DOWN
from pyomo_adc.levels.cuts import Cut, Cuts
from pyomo_adc.levels.draft import Draft
from pyomo_adc.levels.duals import Dual, as_node, elastic, has_binary_inputs
from pyomo_adc.levels.game import ACCURACY, Game
from pyomo_adc.levels.level import Answer, Level, Use, first, substituted
from pyomo_adc.levels.shapes import box


@dataclass
class Open:
    """A use whose value is held down only by the cuts so far.

    It is *covered* once some cut is known to apply at every point. Until then its value may be
    infinite, unless the level's range or the user's model forbids that.
    """

    use: Use
    is_covered: bool
    cuts: list[Cut] = field(default_factory=list)
    seen: set[bytes] = field(default_factory=set)


class Master:
    """Its first slots are those of the game's base."""

    def __init__(self, game: Game) -> None:
        self._game = game
        self.draft = game.base.copy()
        self.opens: list[Open] = []
        self._cuts = Cuts(self.draft)
        self._copies: dict[int, Indices] = {}  # of the game's own uses, by their value
        self._has_new_domain = False
        for use, weight in zip(game.uses, game.weights, strict=True):
            is_summand = game.is_separable and use.pushed == DOWN and not use.is_conditional
            self._add(use, weight * is_summand)
        self.draft.cost = self.draft.cost.merged(self.draft.width)

    @property
    def has_margins(self) -> bool:
        return self._cuts.releases.has_margins

    @property
    def is_relaxation(self) -> bool:
        """Whether it has every point of the game, if it is built without margins."""
        return all(each.is_covered for each in self.opens) and not self._has_new_domain

    def start(self) -> Vector:
        """The best point by slot, with NaN for what is not known of it."""
        game = self._game
        start = np.full(self.draft.width, np.nan)
        start[: game.base.width] = game.start if game.best is None else game.best.point
        for use, answer in zip(game.uses, game.best.answers if game.best else (), strict=False):
            if use.value in self._copies and answer.columns is not None:
                start[self._copies[use.value]] = answer.columns
        return start

    def built(self, has_margins: bool = True, without: Open | None = None) -> Draft:
        """The draft with all cuts. `without` leaves out the rows of each use that is not covered,
        and asks for a point at which no cut of that one applies."""
        draft = self.draft.copy()
        if has_margins:
            self._cuts.releases.with_margins(draft)
        for each in self.opens:
            if without is None or each.is_covered:
                _write_cuts(draft, each)
        if without is not None:
            use = without.use
            draft.cost = Affine.constants(0.0)
            released = [-cut.released + 1.0 for cut in without.cuts]
            draft.require(Affine.stack([use.unless, *released]), use.level.name)
        return draft

    def refine(self, point: Vector, forced: Open | None = None) -> bool:
        """Add a cut for each open use whose value at the point is too high, and for the `forced`
        one. Return whether any is new."""
        is_refined = False
        for each in list(self.opens):
            use = each.use
            if use.unless(point)[0] > 0:
                continue
            inputs = use.inputs(point)
            answer = self._game.oracles.answer(use.level, inputs)
            claimed = point[use.value]
            is_due = claimed - ACCURACY * abs(claimed) > answer.value or not each.is_covered
            key = inputs.tobytes()
            if (is_due or each is forced) and answer.value < np.inf and key not in each.seen:
                each.seen.add(key)
                self._cut(each, answer, point)
                is_refined = True
        return is_refined

    def exclude(self, point: Vector) -> None:
        """Rule out the inputs of a point that has been visited. They must be discrete."""
        self._cuts.releases.exclude(self._game.linking, point, "the inputs that were tried")

    def _cut(self, each: Open, answer: Answer, point: Vector) -> None:
        use = each.use
        domains = self.draft.statement.builder.domains
        known = len(domains)
        cut = self._cuts.of(use, answer, point, self._game.oracles.linear(use.level))
        self._has_new_domain |= len(domains) > known
        self.draft.statement.add_domains()
        each.cuts.append(cut)
        each.is_covered |= not len(cut.released.values)
        for child in cut.children:
            self._add(child)

    def _add(self, use: Use, weight: float = 0.0) -> None:
        """Write a use in the forms that its directions need. See `Draft.write` for `weight`."""
        game = self._game
        draft = self.draft
        level = use.level
        is_written = bool(use.pushed & DOWN) or use.exposed is not None
        safe = self._safe_answer(use) if use.needs_cap else None
        if is_written:
            self._copies[use.value], children = draft.write(use, weight=weight)
            for child in children:
                self._add(child)
        elif game.is_top and safe is None:
            self._require_feasible(use)
        if not use.needs_cap:
            return
        is_finite = game.is_top or is_written or safe is not None
        if takes_dual(use) and (is_finite or self._is_always_feasible(use)):
            ends = Dual(level).proved_ends() if has_binary_inputs(draft, use) else None
            value = (
                as_node(draft, use) if ends is None else Dual(level).write(draft, use.inputs, ends)
            )
            draft.require(Affine.of(np.array([use.value])) - value, level.name)
            return
        each = Open(use, is_finite and bool(np.isfinite(draft.ends[use.value, 1])))
        self.opens.append(each)
        if safe is not None:
            self._cut(each, safe, np.clip(0.0, *draft.ends.T))

    def _safe_answer(self, use: Use) -> Answer | None:
        """An answer of a linear level that is feasible at all inputs, if there is one."""
        level = use.level
        if not level.is_linear or (level.moved & level.equal).any():
            return None
        ends = self.draft.ends
        is_input = level.rows.columns < level.inputs
        worst = largest(substituted(level.rows.entries(is_input), use.inputs), ends)
        if not np.isfinite(worst).all():
            return None
        rows = replace(level.rows.entries(~is_input), constant=worst)
        robust = replace(level, functions=Affine.stack([first(level.functions), rows]))
        answer = self._game.oracles.answer(robust, np.zeros(level.inputs))
        return answer if np.isfinite(answer.value) else None

    def _require_feasible(self, use: Use) -> None:
        """Add a copy of the level's rows, without its cost and the values of its children."""
        level = use.level
        curves = [curve for curve in level.curves if curve.function]
        if level.moved.any():
            functions = Affine.stack([Affine.constants(0.0), level.rows])
            bare = replace(level, functions=functions, curves=curves, children=())
            (zero,) = self.draft.variables(np.zeros((1, 2)), False, level.name)
            self.draft.write(replace(use, level=bare, value=int(zero)))

    def _is_always_feasible(self, use: Use) -> bool:
        """Whether an LP is feasible at every point of the draft. If not, a point at which it misses
        its rows the most is visited."""
        game = self._game
        draft = self.draft.copy()
        violation: Level = elastic(use.level)
        ends = Dual(violation).proved_ends() if has_binary_inputs(draft, use) else None
        if ends is None:
            draft.cost = -as_node(draft, replace(use, level=violation))
        else:
            draft.cost = -Dual(violation).write(draft, use.inputs, ends)
        found = game.tools.solve(draft, game.gap)
        if found.point is None:
            return found.is_proved
        if game.oracles.answer(use.level, use.inputs(found.point)).value < np.inf:
            return found.is_proved
        game.visit(found.point, is_whole=False)
        return False


def takes_dual(use: Use) -> bool:
    """Whether a use is an LP with moving sides, which cuts would describe basis by basis."""
    return use.level.is_lp and bool(use.level.moved.any()) and not use.is_conditional


def _write_cuts(draft: Draft, each: Open) -> None:
    """Add `value <= cost + M * released` for each cut, under the least cap on the value that is
    known. With none, the largest cost serves, which holds once the use is covered."""
    use = each.use
    name = use.level.name
    value = Affine.of(np.array([use.value]))
    for cut in each.cuts:
        if cut.cost is None:
            draft.require(-cut.released - use.unless + 1.0, name)
    cuts = [cut for cut in each.cuts if cut.cost is not None]
    costs = Affine.stack([cut.cost for cut in cuts if cut.cost is not None])
    idle = draft.ends.copy()  # a copy that is switched off has the value zero
    highest = box(costs, idle)[:, 1]
    idle[[child.value for cut in cuts for child in cut.children]] = 0.0
    lowest = box(costs, idle)[:, 0]
    is_safe = np.array([not len(cut.released.values) for cut in cuts], dtype=bool)
    cap = highest[is_safe].min(initial=draft.ends[use.value, 1])
    if cap == np.inf and not is_safe.any():
        cap = max(highest.max() if cuts else 0.0, draft.ends[use.value, 0])
    cap = max(cap, 0.0) if use.is_conditional else cap
    if cap < np.inf:
        draft.require(value - cap, name)
    for cut, least in zip(cuts, lowest, strict=True):
        assert cut.cost is not None
        draft.imply(value - cut.cost, cut.released + use.unless, np.array([cap - least]), name)
