"""The best point on a line in the leader's space, for followers that are LPs."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_adc.algorithm.run import Run
from pyomo_adc.budget import LAYER
from pyomo_adc.convex.affine import Affine, Mask, Vector
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.sample import Sample
from pyomo_adc.leader.followers import Conditions, Reply
from pyomo_adc.leader.segments import Segment, Segments
from pyomo_adc.leader.space import LeaderSpace

SEGMENTS = 8  # that one scan looks at, at most
INSIDE = 1e-6  # of the line: so far from a breakpoint, HiGHS tells the two vertices apart
PAST = 1e-4  # of the line: a step to the next segment
MET = 1e-9  # of a constraint's parts: a miss that HiGHS's tolerance explains
REMEMBERED = 64  # lines along one variable; each holds all the followers' unknowns


class Spot(NamedTuple):
    """The leader's variables with the followers' unknowns. The lower `rank` is the better."""

    violation: float
    objective: float
    u: Vector
    unknowns: Vector

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.objective


@dataclass
class _Line:
    """What the scans of a line have shown. `gaps` are the steps from `origin` that they missed."""

    origin: Vector
    gaps: list[tuple[float, float]]
    best: Spot
    affected: Mask


class Lines:
    """Within a segment the followers' reply is affine, and so the leader's best is usually at one
    of its ends. A scan takes the segments next to its centre, and then others at random."""

    def __init__(
        self, space: LeaderSpace, run: Run, conditions: Conditions, box: tuple[Vector, Vector]
    ) -> None:
        """Lines end at the `box`."""
        self._space = space
        self._run = run
        self._conditions = conditions
        self.low, self.high = box
        self._inputs = np.searchsorted(space.variables, space.followers.inputs)
        sizes = np.maximum(np.abs(self.low), np.abs(self.high))[self._inputs]
        self._segments = Segments(conditions, sizes, run.shared.budget)
        self._read = np.zeros(len(space.read))
        self._problem = problem = space.problem(run.shared.problem, self._sample)
        self._graph = OpenGraph(problem.graph, run.context)
        own = problem.with_only(np.flatnonzero(problem.affine_rows))
        rows = Affine.stack([own.rows, -own.part(np.flatnonzero(own.equal))])
        self._rows = rows.renumbered(np.cumsum(~problem.graph.is_node) - 1)
        self._factors = conditions.slopes.by_inputs.T  # what each input multiplies in a follower
        #: By the variable that moves and the values of the others, with the latest last.
        self._scanned: dict[tuple[int, bytes], _Line] = {}

    def at(self, u: Vector) -> Spot | None:
        """The spot at `u`; None if a follower has no optimum there."""
        segment = self._segments.along(u[self._inputs], np.zeros(len(self._inputs)))
        return None if segment is None else self._spot(u, segment.unknowns)

    def scan(self, centre: Spot, direction: Vector) -> Spot:
        """The best spot that is found on the line. Integers move only by whole steps."""
        return self._continued(self._line(centre, direction), centre, direction)

    def scan_variable(self, centre: Spot, at: int) -> tuple[Spot, Mask]:
        """The same along one variable, and the variables whose factors in a follower change there.
        A search in few variables often comes back to a line, and then scans only what is left."""
        direction = np.eye(1, len(centre.u), at)[0]
        key = at, np.delete(centre.u, at).tobytes()
        line = self._scanned.pop(key, None) or self._line(centre, direction)
        self._scanned[key] = line
        if len(self._scanned) > REMEMBERED:
            del self._scanned[next(iter(self._scanned))]
        return self._continued(line, centre, direction), line.affected

    def _line(self, centre: Spot, direction: Vector) -> _Line:
        first, last = self.extent(centre.u, direction)
        gaps = [(first, 0.0), (0.0, last)]
        return _Line(centre.u, gaps, centre, np.zeros(len(direction), dtype=bool))

    def _continued(self, line: _Line, centre: Spot, direction: Vector) -> Spot:
        """Look at more segments of a line, around a spot on it."""
        first, last = self.extent(centre.u, direction)
        is_whole = bool(direction[self._problem.integer].any())
        reach = 1.0 if is_whole else PAST * (last - first)
        shift = float((centre.u - line.origin) @ direction)
        gaps = [(a - shift, b - shift) for a, b in line.gaps if a - shift < b - shift]
        best = min(centre, line.best, key=lambda spot: spot.rank)
        for t in itertools.islice(self._trials(gaps, first, last), SEGMENTS):
            t = float(np.clip(np.round(t), np.ceil(first), np.floor(last))) if is_whole else t
            u = centre.u + t * direction
            segment = self._segments.along(u[self._inputs], direction[self._inputs])
            covered = t - reach, t + reach
            if segment is not None and not is_whole:
                covered = covered[0] + segment.first, covered[1] + segment.last
            gaps[:] = _without(gaps, *covered)
            if segment is not None:
                ends = (0.0, 0.0) if is_whole else (first - t, last - t)
                spots = self._ends(segment, u, direction, *ends)
                best = min([best, *spots], key=lambda spot: spot.rank)
                changes = np.abs(self._factors @ (segment.unknowns - centre.unknowns))
                line.affected[self._inputs] |= changes > INSIDE * changes.max(initial=0.0)
        line.origin, line.gaps, line.best = centre.u, gaps, best
        return best

    def extent(self, u: Vector, direction: Vector) -> tuple[float, float]:
        """The steps that keep `u` within the box, and miss no affine constraint by more."""
        rates = np.concatenate([direction, -direction, self._rows.along(direction)])
        rooms = np.maximum(np.concatenate([self.high - u, u - self.low, -self._rows(u)]), 0.0)
        noise = MET * self._rows.magnitudes.along(np.abs(direction))
        is_moving = np.abs(rates) > np.append(np.zeros(2 * len(u)), noise)
        ends = rooms[is_moving] / rates[is_moving]
        is_rising = rates[is_moving] > 0
        if not is_moving.any():
            return 0.0, 0.0
        return float(ends[~is_rising].max()), float(ends[is_rising].min())

    def reply(self, spot: Spot) -> Reply:
        values = self._conditions.reply.values.copy()
        values[self._space.variables] = spot.u
        return self._conditions.snapped(
            values, *np.split(spot.unknowns, [self._space.followers.width])
        )

    def _trials(
        self, gaps: list[tuple[float, float]], first: float, last: float
    ) -> Iterator[float]:
        """Where to solve, while the caller takes what it has seen out of the `gaps`: the centre,
        the ends of the line, next to the centre, and then anywhere."""
        for t in (0.0, first, last):
            if any(a <= t <= b for a, b in gaps):
                yield t
        for side in (-1.0, 1.0):
            yield from sorted((t for gap in gaps for t in gap if t * side > 0), key=abs)[:1]
        while gaps:
            widths = np.sqrt([b - a for a, b in gaps])
            random = self._run.random
            yield random.uniform(*gaps[random.choice(len(gaps), p=widths / widths.sum())])

    def _ends(
        self, segment: Segment, u: Vector, direction: Vector, first: float, last: float
    ) -> list[Spot]:
        """The spots just inside the ends of a segment, or at those of the line."""
        margin = INSIDE * (last - first)
        steps = {
            min(max(segment.first + margin, first), 0.0),
            max(min(segment.last - margin, last), 0.0),
        }
        return [
            self._spot(u + t * direction, segment.unknowns + t * segment.slopes)
            for t in sorted(steps)
        ]

    def _spot(self, u: Vector, unknowns: Vector) -> Spot:
        problem = self._problem
        u = problem.clipped(u)
        self._read = self._space.reads @ unknowns
        self._run.shared.budget.charge(LAYER * len(problem.graph.layers))
        values = self._graph.evaluate(u).values
        objective = float(problem.objective(values)[0])
        violation = 0.0 if np.isfinite(objective) else np.inf
        if len(problem.rows):
            excess = problem.excess(values).max(axis=0) - problem.leeway
            parts = problem.rows.magnitudes(np.abs(values))
            violation += float(excess[~(excess <= MET * parts)].sum())
        return Spot(violation, objective, u, unknowns)

    def _sample(self, point: Vector) -> Sample:
        nothing = np.zeros(len(self._read))
        return Sample(self._read, Affine.constants(nothing), nothing)


def _without(
    gaps: list[tuple[float, float]], first: float, last: float
) -> list[tuple[float, float]]:
    """What is left of some intervals once this one is taken out."""
    parts = [(a, min(b, first)) for a, b in gaps] + [(max(a, last), b) for a, b in gaps]
    return sorted((a, b) for a, b in parts if a < b)
