"""The smooth pieces that meet at a point."""

from __future__ import annotations

import numpy as np

from pyomo_adc.audit.balance import Balance, Piece
from pyomo_adc.audit.system import System
from pyomo_adc.convex.affine import Mask, padded
from pyomo_adc.graph.local import Choice


class Pieces:
    """The smooth pieces of a local model. A piece makes one choice at each kink that could hide
    descent, and is named by the set of rows that those choices assume."""

    def __init__(self, system: System) -> None:
        self._rows = system.rows
        self._watch = system.local.watch
        # A choice that cannot be made would leave no piece at all, which would prove anything.
        self.choices = [c for c in _relevant(system) if c.select(frozenset()) is not None]
        self._owners = {row: at for at, c in enumerate(self.choices) for row in c.rows.tolist()}
        self._first = [choice.select(frozenset()) for choice in self.choices]

    def assumed(self, forbidden: frozenset[int] = frozenset()) -> frozenset[int] | None:
        """The rows that some piece assumes, none of them forbidden; None if there is no such."""
        selected = list(self._first)
        for at in {self._owners[row] for row in forbidden}:
            self._watch.check()
            selected[at] = self.choices[at].select(forbidden)
            if selected[at] is None:
                return None
        return frozenset(row for rows in selected if rows is not None for row in rows.tolist())

    def piece(self, assumed: frozenset[int], height: int, tight: bool = True) -> Piece:
        """The piece that assumes these rows. Without `tight` they need not hold with equality,
        which gives a larger set that contains several pieces.

        `height` is the present number of rows, which grows as round kinks get tangents.
        """
        chosen = np.zeros(height, dtype=bool)
        chosen[list(assumed)] = True
        optional = padded(self._rows.optional, height, False)
        equal = padded(self._rows.equal, height, False)
        return Piece(~optional | chosen, equal | (chosen & ~optional & tight))


def core_of(system: System, found: Balance) -> Mask:
    """The assumed rows that the multipliers rest on: optional rows with a positive one, and other
    inequalities with a negative one, which only a tight row may have."""
    rows = system.rows
    multipliers = padded(found.multipliers, len(rows.equal))
    return np.where(rows.optional, multipliers > 0, multipliers < 0) & ~rows.equal


def _relevant(system: System) -> list[Choice]:
    """The choices that could hide descent: those whose column the objective or a row would gain by
    moving in the choice's direction. These gains are passed through the rows of the kinks until
    nothing changes."""
    choices = system.local.choices
    if not choices:
        return []
    rows = system.rows
    body = rows.body.entries(rows.body.columns != rows.owners[rows.body.rows])
    owned = rows.body.entries(rows.body.columns == rows.owners[rows.body.rows])
    # A row that bounds its kink from below matters as it stands when the kink is pushed down.
    from_above = owned.along(np.ones(system.local.width)) > 0
    pushed = np.zeros((2, system.local.width + 1), dtype=bool)  # down, up; the last for no owner
    pushed[0, -1] = True
    costs = system.objective.transposed(np.ones(1), system.local.width)
    pushed[:, :-1] = costs > 0, costs < 0
    while True:
        down, up = pushed[:, rows.owners]
        forward = np.where(from_above, up, down | (up & ~rows.optional))
        backward = (up & ~rows.optional) | (rows.equal & forward)
        before = pushed.copy()
        for live, sign in ((forward, 1.0), (backward, -1.0)):
            entries = body.entries(live[body.rows])
            pushed[(sign * entries.values < 0).astype(np.intp), entries.columns] = True
        if (pushed == before).all():
            break
    return [choice for choice in choices if pushed[int(choice.direction > 0), choice.column]]
