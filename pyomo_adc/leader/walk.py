"""The end of a leader's descent: from piece to piece, until the audit passes on one."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_adc.algorithm.accelerated import cause_of_stall, success
from pyomo_adc.algorithm.history import History
from pyomo_adc.algorithm.outcome import Ending, Outcome
from pyomo_adc.algorithm.radii import GROWTH, HIT, first_lengths
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.state import State
from pyomo_adc.algorithm.unboundedness import FURTHER, LOOKS, RAN_AWAY
from pyomo_adc.audit.feasibility import Point, gains
from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.convex.rank import NOISE
from pyomo_adc.errors import SolverFailure
from pyomo_adc.leader.branches import end_of_branch
from pyomo_adc.leader.followers import Conditions, Reply
from pyomo_adc.leader.oracles import Oracle, face_of
from pyomo_adc.leader.piece import Piece
from pyomo_adc.leader.space import LeaderSpace
from pyomo_adc.leader.ties import Ties

MOST_LOOSE = 1000  # unknowns; a piece with more is no easier than the whole problem
IDLE_PIECES = 5  # in a row that gain nothing, before a walk has stalled
LEAST_GAIN = 1e-9  # of the objective: less is what a factorisation leaves
DIRECTIONS = 2  # in which other multipliers are sought, both ways
LANDINGS = 3  # on a curved wall: each squares the last one's miss


class _Site(NamedTuple):
    """A reply, its piece, and the state in which that is audited."""

    conditions: Conditions
    piece: Piece
    state: State


def offer(run: Run, reply: Reply) -> Point:
    """Judge a reply on the whole problem."""
    for response in run.problem.responses:
        response.note_optimum(reply.values)
    return run.judge(run.evaluate(reply.values[run.problem.graph.variables], 0.0))


class Walk:
    """It audits the piece at a reply, descends on the branch where the audit sees descent, and does
    so again. A piece of nonlinear followers holds only within a reach."""

    def __init__(self, space: LeaderSpace, oracle: Oracle, run: Run, start: Conditions) -> None:
        self._space = space
        self._oracle = oracle
        self._run = run
        self.point = offer(run, start.reply)
        self._lengths = np.maximum(first_lengths(run.problem), np.abs(self.point.x))[space.is_own]
        self._reach = np.inf if space.followers.is_linear else 1 / GROWTH
        self._site = self._site_at(start, False)

    def end(self, most_pieces: int) -> Outcome:
        """A piece's success at `point`, or else a stall.

        Other multipliers may open other branches, so a few are tried. After that it raises
        `SolverFailure` if a follower has others that are not variables of the whole problem, since
        the audit of that covers them all.
        """
        idle = 0
        others: list[Conditions] | None = None
        is_decided = True
        for _ in range(most_pieces):
            if (np.abs(self.point.x[self._space.is_own]) > self._lengths * FURTHER**LOOKS).any():
                return Outcome(Ending.STALLED, RAN_AWAY, self._run.best)
            state = self._site.state
            verdict = state.verdict
            if verdict.stationary and self.point.feasible and not state.violated(True).any():
                if others is None:
                    others, is_decided = self._with_other_multipliers()
                if others:
                    self._site = self._site_at(others.pop(), False)
                elif is_decided:
                    return success(state, state.run.judge(state.point))
                else:
                    raise SolverFailure("the followers' multipliers are not unique")
            elif verdict.failure is None or idle >= IDLE_PIECES:
                break
            elif self._descend(verdict.failure.direction[: len(state.point.x)]):
                idle, others = 0, None
            else:
                idle += 1
        return Outcome(Ending.STALLED, cause_of_stall(self._site.state), self._run.best)

    def _with_other_multipliers(self) -> tuple[list[Conditions], bool]:
        """The conditions at other optimal multipliers, and whether it is enough to try those.

        It is not enough if a multiplier can vary that is no variable of the whole problem. If only
        such multipliers can vary, the list is empty.
        """
        space = self._space
        followers = space.followers
        conditions = self._site.conditions
        if space.reads[:, followers.width :].nnz:  # they are then part of the point
            return [], True
        ties = Ties(conditions, self._run.watch)
        sizes = conditions.sizes[followers.width :]
        weights = (followers.low != followers.high) / sizes
        draws = self._run.random.standard_normal((DIRECTIONS, len(sizes)))
        steps = []
        differs = np.zeros(len(sizes), dtype=bool)
        for draw in (sign * each for each in draws for sign in (1.0, -1.0)):
            step = ties.dual_step(draw * weights)
            differs |= np.abs(step * weights) > LEAST_GAIN
            if not np.isfinite(step).all():  # prices cannot fall without limit
                step = ties.dual_step(-conditions.pairs.signs * np.exp(draw) * weights)
            steps += [step] if np.abs(step * weights).max() > LEAST_GAIN else []
        is_covered = np.array([each.multipliers is None for each in followers.responses])
        is_covered = is_covered[followers.owners[followers.width :][differs]]
        if is_covered.all():
            return [], not differs.any()
        values, multipliers = conditions.reply
        replies = (conditions.snapped(values, conditions.y, multipliers + step) for step in steps)
        others = [found for found in map(followers.at, replies) if found.is_optimal]
        return others, not is_covered.any()

    def _descend(self, direction: Vector) -> bool:
        """Move to the end of the branch that a direction enters, unless that is worse. Returns
        whether it gained. The history gets one entry for all its steps."""
        run = self._run
        predicted, touched = self._end_of(self._site, direction)
        for _ in range(0 if self._space.followers.is_linear else LANDINGS):
            if predicted.error <= NOISE or not touched.any() or not predicted.is_finite:
                break
            site = self._site_at(predicted, touched)
            predicted, touched = self._end_of(site, 0 * site.piece.x)
        moves = predicted.reply.values - self._site.conditions.reply.values
        step = float(np.abs(moves[self._space.variables] / self._lengths).max(initial=0.0))
        reached = self._oracle.corrected(predicted)
        point = None if reached is None else offer(run, reached.reply)
        run.count("piece", run.true_evaluation((point or self.point).x))
        if reached is None or point is None or self._is_worse(point):
            self._reach = min(self._reach, step) / GROWTH
            return False
        self._reach *= GROWTH if step >= HIT * self._reach else 1.0
        before, self.point = self.point, point
        self._site = self._site_at(reached, touched)
        return gains(point, before, 0.0, self._noise(before))

    def _is_worse(self, point: Point) -> bool:
        """Whether it is worse than the present point. It is not if it meets the rows to rounding,
        while the present one uses their tolerance."""
        return gains(self.point, point, NOISE) and (self.point.met or not point.met)

    def _end_of(self, site: _Site, direction: Vector) -> tuple[Conditions, Mask]:
        """The reply that a piece predicts at the end of a branch, and the limits that have a wall
        there."""
        piece = site.piece
        run = site.state.run
        end = end_of_branch(run, piece, piece.branch(direction), self._lengths, self._reach)
        return self._space.followers.at(piece.reply(end.values)), piece.touched(end.x, run.travel)

    def _noise(self, point: Point) -> float:
        return LEAST_GAIN * float(
            self._run.problem.objective.magnitudes.along(abs(point.values))[0]
        )

    def _site_at(self, conditions: Conditions, opened: Mask | bool) -> _Site:
        """The piece at a reply, with all limits open that have a wall there."""
        run = self._run
        while True:
            face = face_of(conditions, run.shared.budget, opened)
            if len(face.loose) > MOST_LOOSE:
                raise SolverFailure("the followers have too many ties")
            piece = Piece(self._space, face, replace(run.problem, start=run.start))
            problem = piece.problem()
            own = Run(run.shared.for_part(problem, History(sys.maxsize)), problem)
            point = own.evaluate(piece.x, 0.0)
            own.visit(point)
            touched = piece.touched(piece.x, own.limits(point).moved)
            if not (touched & ~face.is_open).any():
                return _Site(conditions, piece, State(own, problem, point))
            opened = face.is_open | touched
