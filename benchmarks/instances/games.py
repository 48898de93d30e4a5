"""Small random games of several levels: their data, their value by enumeration, and their models.

The enumeration is in exact fractions, and shares nothing with the package.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

KINDS = ("follower", "min-max", "min-max-min", "recourse", "any")
DISGUISES = ("none", "units", "constants", "origin", "mirrored", "penalty", "big_m")
REAL_END = 6  # the continuous variable of a last level lies between zero and this
HUGE = 1e9  # of a constant, a penalty or a big-M
FAR = 10**5  # of an origin


@dataclass
class Player:
    """It minimises `sense * cost`. A point lists the integers of all levels above, then its own,
    then those of its follower. A row `(a, b, real, child, is_equality)` says that
    `a @ point + real * r + child * (its first child's value) <= b`."""

    sense: int
    tops: list[int]  # of its own integers, which start at zero
    cost: list[int]
    rows: list[tuple[list[int], int, int, int, bool]]
    product: int = 0  # the cost of the first integer above times its own first
    real_cost: int | None = None  # that of `r`, if it has a continuous variable
    children: list[tuple[int, Player]] = field(default_factory=list)  # each with its weight
    follower: Player | None = None


def draw(kind: str, seed: int) -> Player:
    random = np.random.default_rng([KINDS.index(kind), seed])

    def player(sense, above, below=(), has_follower=False, is_top=False):
        """`below` has, for each child, its weight and the arguments after `above`."""
        count = int(random.integers(3, 6) if is_top else random.integers(1, 4))
        tops = random.choice([1, 1, 1, 2, 3], count).tolist()
        known = above + tops
        follower = player(int(random.choice([-1, 1])), known) if has_follower else None
        seen = known + (follower.tops if follower else [])
        has_real = not (below or is_top or has_follower) and random.random() < 0.3
        rows = []
        for _ in range(random.integers(0, 3) if is_top else random.integers(1, 4)):
            a = random.integers(-4, 5, len(seen)) * (random.random(len(seen)) < 0.6)
            is_equality = random.random() < 0.08
            b = a @ random.integers(0, np.array(seen) + 1) + (not is_equality) * random.integers(5)
            real = int(random.integers(-3, 4)) * has_real
            child = int(random.choice([-1, 1])) * (kind == "any" and random.random() < 0.2)
            rows.append((a.tolist(), int(b), real, child * bool(below), is_equality))
        children = [(weight, player(each, known, *rest)) for weight, each, *rest in below]
        product = int(random.integers(-3, 4)) * (bool(above) and random.random() < 0.25)
        real_cost = int(random.integers(-5, 6)) if has_real else None
        cost = random.integers(-9, 10, len(seen)).tolist()
        return Player(sense, tops, cost, rows, product, real_cost, children, follower)

    def anything(depth):
        pairs = random.choice([-1, 1], (random.integers(1, 3) if depth else 0, 2)).tolist()
        deeper = [depth - 1 if random.random() < 0.6 else 0 for _ in pairs]
        return [
            (*pair, anything(left), not left and random.random() < 0.2)
            for pair, left in zip(pairs, deeper, strict=True)
        ]

    below = {
        "follower": [],
        "min-max": [(1, -1)],
        "min-max-min": [(1, -1, [(1, 1)])],
        "recourse": [(2, 1)] * int(random.integers(1, 12)),
        "any": anything(2),
    }[kind]
    return player(1, [], below, kind == "follower", is_top=True)


def best_replies(player: Player, above: tuple[int, ...] = ()) -> tuple[float, list[tuple]]:
    """The player's optimal value, and all its optimal integers with those of its follower."""
    found = {}
    for own in itertools.product(*(range(top + 1) for top in player.tops)):
        values = [best_replies(child, above + own)[0] for _, child in player.children]
        replies = best_replies(player.follower, above + own)[1] if player.follower else [()]
        for reply in replies:
            found[own + reply] = outcome(player, above, own + reply, values)
    least = min(found.values(), default=math.inf)
    ties = [point for point, cost in found.items() if cost == least and math.isfinite(least)]
    return player.sense * least, ties


def outcome(player: Player, above: tuple, own: tuple, values: list) -> float:
    """`sense * cost` at a point; plus infinity where the player cannot or would not go."""
    point = above + own
    if not above and not all(map(math.isfinite, values)):
        return math.inf
    low, high = Fraction(0), Fraction(REAL_END)
    for a, b, real, child, is_equality in player.rows:
        room = b - int(np.dot(a, point)) - (child * values[0] if child else 0)
        for sign in (1, -1) if is_equality else (1,):
            if not real and sign * room < 0:
                return math.inf
            if sign * real > 0:
                high = min(high, Fraction(room, real))
            elif real:
                low = max(low, Fraction(room, real))
    parts = [player.sense * w * v for (w, _), v in zip(player.children, values, strict=True)]
    if low > high or math.inf in parts:
        return math.inf
    cost = int(np.dot(player.cost, point)) + player.product * point[0] * own[0]
    real_cost = player.sense * (player.real_cost or 0)
    return player.sense * cost + min(real_cost * low, real_cost * high) + sum(parts)


class Writer:
    """The Pyomo model of a game, in a disguise that keeps its answer."""

    def __init__(self, game: Player, disguise: str, seed: int) -> None:
        self._disguise = disguise
        self._random = np.random.default_rng(seed)
        self._origin = FAR if disguise == "origin" else 0
        self.model = pyo.ConcreteModel()
        self._objective = self._write(self.model, game, [])

    def undisguised(self, objective: float) -> float:
        factor, constant = self._objective
        return (objective - constant) / factor

    def integers(self, block) -> tuple[int, ...]:
        return tuple(round(v.value) - self._origin for v in block.z.values())

    def _unit(self) -> float:
        return 10.0 ** self._random.integers(-6, 7) if self._disguise == "units" else 1.0

    def _write(self, b, player: Player, above: list) -> tuple[float, float]:
        """Declare a player on a block. Its objective is `factor * cost + constant`."""
        origin = self._origin
        ends = [(origin, origin + top) for top in player.tops]
        b.z = pyo.Var(range(len(ends)), within=pyo.Integers, bounds=lambda _, j: ends[j])
        own = [z - origin for z in b.z.values()]
        b.terms = adc.OptimalValue(range(len(player.children)))
        values = []
        for term, (_, child) in zip(b.terms.values(), player.children, strict=True):
            factor, constant = self._write(term, child, above + own)
            values.append((term.expr - constant) / factor)
        point = above + own
        if player.follower:
            b.follower = adc.OptimalValue(expose=True)
            self._write(b.follower, player.follower, point)
            point = point + [z - origin for z in b.follower.z.values()]
        cost = sum(c * z for c, z in zip(player.cost, point, strict=True))
        cost += sum(w * value for (w, _), value in zip(player.children, values, strict=True))
        if player.product:
            cost += player.product * point[0] * own[0]
        real = 0
        if player.real_cost is not None:
            unit = self._unit()
            b.r = pyo.Var(bounds=(0, REAL_END * unit))
            real = b.r / unit
            cost += player.real_cost * real
        cost += self._rows(b, player, point, real, values)
        factor = self._unit() * (-1 if self._disguise == "mirrored" else 1)
        constant = HUGE * (self._disguise == "constants")
        sense = pyo.minimize if player.sense * factor > 0 else pyo.maximize
        b.cost = pyo.Objective(expr=factor * cost + constant, sense=sense)
        return factor, constant

    def _rows(self, b, player: Player, point: list, real, values: list):
        """Declare the constraints, and return what a disguise adds to the cost."""
        b.rows = pyo.ConstraintList()
        b.off = pyo.Var(within=pyo.Binary, initialize=0)
        b.unused = pyo.Var(bounds=(0, None), initialize=0)
        big_m = HUGE * b.off if self._disguise == "big_m" else 0
        if self._disguise == "big_m":
            b.rows.add(2 * b.off <= 1)
        for a, side, weight, child, is_equality in player.rows:
            body = sum(c * z for c, z in zip(a, point, strict=True)) + weight * real - side
            body = self._unit() * (body + (child * values[0] if child else 0)) + 0 * b.off
            b.rows.add(body == 0 if is_equality else body <= big_m)
        if self._disguise != "penalty":
            return 0
        b.rows.add(b.z[0] - b.unused <= player.tops[0])
        return player.sense * HUGE * b.unused
