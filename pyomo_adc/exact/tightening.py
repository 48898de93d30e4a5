"""Bounds and big-Ms from LPs over the exact model's relaxation. None is ever a guess."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.convex.persistent import PersistentLP
from pyomo_adc.convex.solution import Status
from pyomo_adc.exact.formulation import Formulation
from pyomo_adc.milp.lengths import lengths_of
from pyomo_adc.milp.model import Milp
from pyomo_adc.watch import Watch

MARGIN = 1e-6  # of a function's size: a thousand times the LP solver's tolerance
WORTH = 0.1  # of a big-M or a range: an LP that cannot gain this much is skipped
#: LPs times their rows, in one round. Past it, only what has no finite bound gets an LP.
WORK = 1_000_000
TIME_SHARE = 0.3  # of the time left: the global solver needs the rest to give any bound


def tighten(formulation: Formulation, rounds: int, watch: Watch) -> None:
    """Narrow the formulation's bounds and big-Ms in place, by maximising each over its LP
    relaxation.

    Each round's bounds make the next round's relaxation tighter. It stops when a round gains
    little.
    """
    until = watch.elapsed + TIME_SHARE * watch.remaining
    formulation.estimate()
    for _ in range(rounds if formulation.implications else 0):
        infinite_before, sum_before = _total(formulation)
        if watch.elapsed > until and not infinite_before:
            return
        watched = np.unique(np.concatenate([*formulation.watched, formulation.factors.ravel()]))
        Prober(formulation, watch, until).narrow(watched)
        formulation.estimate()
        prober = Prober(formulation, watch, until)
        for each in formulation.implications:
            each.most = prober.largest(each.body, each.most, np.zeros(len(each.most)))
        infinite_after, sum_after = _total(formulation)
        if infinite_after == infinite_before and sum_after >= (1 - WORTH) * sum_before:
            return


def has_big_ms(formulation: Formulation, watch: Watch) -> bool:
    """Whether every implication has a finite big-M, if need be from LPs, within a count of work."""
    formulation.estimate()
    missing = [
        (each, at)
        for each in formulation.implications
        for at in np.flatnonzero(np.isinf(each.most))
    ]
    if not missing:
        return True
    prober = Prober(formulation, watch, np.inf)
    for each, at in missing:
        if len(missing) <= prober.most_solves:
            body = each.body.take(np.array([at]))
            each.most[at] = prober.largest(body, each.most[[at]], np.zeros(1))[0]
        if np.isinf(each.most[at]):
            return False
    return True


def _total(formulation: Formulation) -> tuple[int, float]:
    """How many big-Ms are infinite, and the sum of the others."""
    most = np.concatenate([each.most for each in formulation.implications])
    return int(np.isinf(most).sum()), float(np.maximum(most[np.isfinite(most)], 0.0).sum())


class Prober:
    """It maximises functions over the formulation's LP relaxation, within a budget of work and
    time."""

    def __init__(
        self, formulation: Formulation, watch: Watch, until: float, more: Affine | None = None
    ) -> None:
        """`more` are further rows `<= 0` for the relaxation."""
        self._ends = formulation.ends
        self._watch = watch
        self._until = until
        program = formulation.built(relaxed=True)
        program.nonpositive("more", Affine.stack([]) if more is None else more)
        milp = replace(Milp.of(program), integer=formulation.program.columns.integer)
        lengths = lengths_of(milp, np.zeros(milp.width), formulation.likely())
        self._scales = positive(np.minimum(lengths, np.diff(self._ends)[:, 0]))
        self._lp = PersistentLP(program.with_columns(scale=self._scales), for_new_costs=True)
        self._left = self.most_solves = WORK // max(self._lp.height, 1)

    def narrow(self, columns: Indices) -> None:
        """Narrow the formulation's bounds on these columns."""
        ends = self._ends
        sides = Affine.stack([Affine.of(columns, -1.0), Affine.of(columns)])
        known = np.append(-ends[columns, 0], ends[columns, 1])
        found = self.largest(sides, known, -np.roll(known, len(columns)))
        ends[columns] = np.column_stack([-found[: len(columns)], found[len(columns) :]])

    def largest(self, functions: Affine, known: Vector, floors: Vector) -> Vector:
        """An upper bound on each function that is no worse than the `known` one.

        No bound below the `floors` is wanted. A function gets no LP if an earlier LP's point shows
        that little can be gained.
        """
        lp = self._lp
        matrix = functions.to_sparse(lp.width)
        found = known.copy()
        seen = floors.copy()
        for at in np.argsort(-known, kind="stable").tolist():
            is_finite = np.isfinite(found[at])
            is_reached = found[at] - seen[at] <= WORTH * (found[at] - floors[at]) < np.inf
            is_spent = self._left <= 0 or self._watch.elapsed > self._until
            if is_finite and (is_reached or found[at] <= floors[at] or is_spent):
                continue
            self._left -= 1
            slopes = np.zeros(lp.width)
            entries = slice(matrix.indptr[at], matrix.indptr[at + 1])
            slopes[matrix.indices[entries]] = matrix.data[entries]
            status = lp.solve(self._watch.check(), lp.direction(-slopes))
            if status is Status.INFEASIBLE:
                break
            if status is Status.OPTIMAL:
                values = matrix @ lp.point + functions.constant
                size = np.abs(slopes) @ np.maximum(np.abs(lp.point), self._scales)
                found[at] = min(found[at], values[at] + MARGIN * size)
                seen = np.maximum(seen, values)
        return found
