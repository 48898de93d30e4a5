"""Things that may not overlap: a binary and a big-M say which of each pair comes first."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..magnitudes import Magnitudes
from ..mixed import Limit, Mixed, Variable
from .enumerated import Enumerated

HORIZON = 60.0  # no earliest position plus a length exceeds it, so it is a valid big-M
BOXES = 3  # with four ways for each pair to lie, there are 64 choices
WAYS = 4


class Precedence(NamedTuple):
    """`first + length <= second` must hold if the binary `switch` has the value `when`."""

    first: int
    length: float
    second: int
    switch: int
    when: int


class EitherOr(Enumerated):
    """Jobs on a machine, or boxes in a strip. Every cost rises with the positions."""

    def __init__(self, random: np.random.Generator) -> None:
        self.magnitudes = Magnitudes(random)
        self.cost_unit = self.magnitudes.cost_unit
        self.start = [None, 0.0, 1.0][random.integers(3)]
        self.program = Mixed()
        self.precedences: list[Precedence] = []
        self.is_strip = random.integers(3) == 0
        if self.is_strip:
            self._add_boxes(random)
        else:
            self._add_jobs(random)

    def _add_jobs(self, random: np.random.Generator) -> None:
        count = int(random.integers(3, 6))
        pairs = list(itertools.combinations(range(count), 2))
        switches = [self.program.add(Variable(0, 1, is_whole=True)) for _ in pairs]
        size = self.magnitudes.size()
        lengths = random.integers(1, 10, count).tolist()
        has_deadlines = random.integers(3) == 0
        starts = []
        for release in random.integers(0, 10, count).tolist():
            latest = self.magnitudes.idle_bound(size)
            if has_deadlines and random.integers(3):
                latest = float(release + random.integers(12))
            price = float(random.integers(1, 10))
            starts.append(self.program.add(Variable(release, latest, price, size=size)))
        for switch, (i, j) in zip(switches, pairs, strict=True):
            self._add(Precedence(starts[i], lengths[i], starts[j], switch, 1))
            self._add(Precedence(starts[j], lengths[j], starts[i], switch, 0))

    def _add_boxes(self, random: np.random.Generator) -> None:
        pairs = list(itertools.combinations(range(BOXES), 2))
        ways = [
            [self.program.add(Variable(0, 1, is_whole=True)) for _ in range(WAYS)] for _ in pairs
        ]
        self.program.limits += [Limit(dict.fromkeys(each, 1.0), 1, 1) for each in ways]
        width = int(random.integers(9, 15))
        for is_across in (0, 1):
            size = self.magnitudes.size()
            lengths = random.integers(2, 10, BOXES).tolist()
            corners = []
            for length in lengths:
                upper = width - length if is_across else self.magnitudes.idle_bound(size)
                price = float(random.integers(1, 10))
                corners.append(self.program.add(Variable(0, upper, price, size=size)))
            for switches, (i, j) in zip(ways, pairs, strict=True):
                before, after = switches[is_across::2]
                self._add(Precedence(corners[i], lengths[i], corners[j], before, 1))
                self._add(Precedence(corners[j], lengths[j], corners[i], after, 1))

    def _add(self, precedence: Precedence) -> None:
        first, length, second, switch, when = precedence
        size = self.program.variables[first].size
        big_m = self.magnitudes.big_m(size, HORIZON)
        weights = {first: 1.0, second: -1.0, switch: big_m if when else -big_m}
        self.program.limits.append(Limit(weights, upper=big_m * when - length, size=size))
        self.precedences.append(precedence)

    def choices(self) -> Iterable[tuple[int, ...]]:
        if not self.is_strip:
            return super().choices()
        one_way = np.eye(WAYS, dtype=int).tolist()
        pairs = len(self.program.integers()) // WAYS
        return (tuple(np.ravel(ways)) for ways in itertools.product(one_way, repeat=pairs))

    def completed(self, whole: np.ndarray) -> np.ndarray | None:
        """The earliest positions, by longest paths. They never settle if the order has a cycle."""
        variables = self.program.variables
        point = whole.tolist() + [variable.lower for variable in variables[len(whole) :]]
        binding = [each for each in self.precedences if point[each.switch] == each.when]
        for _ in variables[len(whole) :]:
            before = list(point)
            for first, length, second, _, _ in binding:
                point[second] = max(point[second], point[first] + length)
            if point == before:
                fits = all(x <= each.upper for x, each in zip(point, variables, strict=True))
                return np.array(point) if fits else None
        return None
