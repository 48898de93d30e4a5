"""Many integer second stages behind a few binaries: cuts from their relaxations, and their true
values only where those cuts are tight (Angulo, Ahmed and Dey)."""

from __future__ import annotations

from operator import itemgetter

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.graph.curvature import CONVEX as DOWN
from pyomo_adc.levels.game import Game
from pyomo_adc.levels.linear import Relaxed
from pyomo_adc.levels.releases import Releases

NAME = "decomposition"
LEVELS_PER_BINARY = 2  # with fewer, the rounds cost more than the extensive form's branching
GROUPS = 25  # of levels, each with one cut a round; more would slow the master and save few rounds
NEARLY_WHOLE = 0.02  # of the levels: if no more need branching, true values cost about a round
MOST_WRITTEN = 3  # a round: levels whose relaxation has no optimum, and so gives no cut


def decomposes(game: Game) -> bool:
    """Whether the levels are many, linear and pushed down, and all their inputs binary."""
    base = game.base
    is_suited = all(use.pushed == DOWN and use.level.is_linear for use in game.uses)
    is_many = len(game.uses) >= LEVELS_PER_BINARY * max(len(game.linking), 1)
    is_binary = base.is_binary[game.linking].all() and base.is_linear
    return bool(is_suited and is_many and is_binary and game.is_separable)


class Decomposition:
    """Each turn solves the master once."""

    def __init__(self, game: Game) -> None:
        self._game = game
        self._draft = game.base.copy()
        self._releases = Releases(self._draft)
        self._groups = np.arange(len(game.uses)) * GROUPS // len(game.uses)
        self._written: set[int] = set()
        self._has_hurried = False
        self._inside = game.base.ends[game.linking].mean(axis=1)
        self._rounds_inside = len(game.linking)  # so many tangents can bound a cost on all sides
        #: By the inputs at which the relaxations were solved: the objective with those, and the
        #: point.
        self._estimates: dict[bytes, tuple[float, Vector]] = {}

    @property
    def estimate(self) -> float:
        """The best objective by the relaxations."""
        return self._likeliest[0]

    @property
    def _likeliest(self) -> tuple[float, Vector | None]:
        return min(self._estimates.values(), key=itemgetter(0), default=(np.inf, None))

    def visit_the_likeliest(self) -> None:
        """Get the true value of the point that is best by the relaxations."""
        game = self._game
        estimate, point = self._likeliest
        if point is not None and estimate < game.cutoff and not game.is_closed:
            with game.turn(NAME):
                game.visit(point)

    def turn(self) -> bool:
        """Return whether there is more to do."""
        game = self._game
        if game.is_late and self._estimates and not self._has_hurried:
            self._has_hurried = True
            self.visit_the_likeliest()
        with game.turn(NAME):
            draft = self._draft.copy()
            is_floored = np.isfinite(draft.ends[game.values, 0])
            has_bound = bool(self._estimates) or is_floored.all()
            if not has_bound:
                draft.cost = game.own_cost
            found = game.solve(draft, game.fine_gap / 2)
            game.raise_bound(found.bound if has_bound and game.is_exhaustive else -np.inf)
            if found.point is None or game.is_closed or (has_bound and found.bound >= game.cutoff):
                return False
            point = found.point[: game.base.width].copy()
            if point[game.linking].tobytes() in self._estimates:
                self._leave_out(point, found.objective - found.bound)
            elif self._estimates and self._rounds_inside:
                self._cut_inside(point)
            else:
                self._cut_at(point)
        return True

    def _leave_out(self, point: Vector, doubt: float) -> None:
        """Visit the master's point, and rule out its inputs.

        The other variables may cost `doubt` more than they need, as the master may have been cut
        short. If that could hide a better point, they are first solved for on their own.
        """
        game = self._game
        if game.visit(point) - game.cutoff < doubt:
            game.visit(point, is_whole=False)
        self._releases.exclude(game.linking, point, NAME)

    def _cut_inside(self, point: Vector) -> None:
        """Add tangents halfway from the last such point to this one (Papadakos).

        At a corner of the inputs' box the duals are degenerate, and a tangent rules out little
        more than that corner.
        """
        game = self._game
        self._rounds_inside -= 1
        point[game.linking] = self._inside = (self._inside + point[game.linking]) / 2
        self._add_tangents(point, game.relaxations(point))

    def _cut_at(self, point: Vector) -> None:
        """Add tangents at the master's point, and visit it if that is cheap and may gain."""
        game = self._game
        relaxations = game.relaxations(point)
        failed = [at for at, each in enumerate(relaxations) if each is None]
        fresh = [at for at in failed if at not in self._written][:MOST_WRITTEN]
        for at in fresh:
            self._draft.write(game.uses[at])
        self._written.update(fresh)
        self._add_tangents(point, relaxations)
        if not fresh:
            estimate = float(game.base.cost(point)[0])
            self._estimates[point[game.linking].tobytes()] = estimate, point
            fractional = sum(each is None or not each.is_whole for each in relaxations)
            if estimate < game.cutoff and fractional <= NEARLY_WHOLE * len(relaxations):
                game.visit(point)

    def _add_tangents(self, point: Vector, relaxations: list[Relaxed | None]) -> None:
        """Add a tangent of each group's relaxed cost, and put the relaxed values into `point`."""
        game = self._game
        tangents, kept = [], []
        for at, (use, relaxed) in enumerate(zip(game.uses, relaxations, strict=True)):
            if relaxed is not None:
                point[use.value] = relaxed.value
                tangents.append(relaxed.tangent(use.inputs, point))
                kept.append(at)
        planes = Affine.stack(tangents)
        values = game.values[kept]
        rows = (planes - Affine.of(values)) * game.weights[kept]
        self._draft.require(rows.gathered(self._groups[kept], GROUPS), NAME)
