"""Mixed-integer steps from the best point, which at a stall must leave its integers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.search.integers import Proposals, is_binary, is_curved, other_than
from pyomo_adc.search.strategy import USUAL, Strategy

MOVE_CYCLE = 4  # forced steps: two to other binaries, and two that move another integer
TANGENT_CYCLE = 3  # forced steps in a curved model: two on tangents, and one on the majorizer


class ForcedSteps(Strategy):
    """Each new best point gets a free step, at any effort. The forced ones follow."""

    name = "integer steps"
    patience = 10
    least_turns = 1

    def priority(self) -> float | None:
        return USUAL if self.search.has_integers and not self.problem.is_convex else None

    def run(self) -> Iterator[None]:
        search = self.search
        steps = Proposals(search)
        known: list[Vector] = []
        while True:
            seen = self.incumbents.gains
            x = search.start if self.incumbents.best is None else self.incumbents.best.x
            known.append(x)
            steps.follow(steps.proposal(self.problem, x))
            yield
            forced = self._forced(steps, x, known)
            while seen == self.incumbents.gains:
                found = next(forced, None)
                if found is not None:
                    known.append(found)
                    search.try_integers(found)
                yield

    def _forced(self, steps: Proposals, x: Vector, known: list[Vector]) -> Iterator[Vector | None]:
        """Steps that must reach other binaries than all that are `known`, and steps in which one
        other integer must move. Most are on tangents, which a nonconvex equality holds back
        less."""
        problem = self.problem
        is_general = problem.integer & ~is_binary(problem)
        moves = [(at, sign) for at in np.flatnonzero(is_general).tolist() for sign in (1, -1)]
        moves = [(at, s) for at, s in moves if problem.lower[at] <= x[at] + s <= problem.upper[at]]
        pending = [moves[at] for at in self.search.random.permutation(len(moves))]
        has_binaries = bool(is_binary(problem).any())
        for turn in itertools.count():
            moves_one = bool(pending) and (turn % MOVE_CYCLE >= 2 or not has_binaries)
            if moves_one:
                at, sign = pending.pop()
                rows = Affine.of(problem.graph.variables[[at]], -sign, sign * x[at] + 1)
            elif has_binaries:
                rows = other_than(problem, known)
            else:
                return
            is_tangent = is_curved(problem) and turn % TANGENT_CYCLE < 2
            found = steps.proposal(problem.with_more(rows), x, is_tangent)
            has_binaries = has_binaries and (found is not None or moves_one)
            yield found
