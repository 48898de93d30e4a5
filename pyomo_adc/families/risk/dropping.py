"""Give up the scenarios of a joint limit a batch at a time, by what the LP's duals say they cost.

A scenario's loss is then a maximum, and the worst scenarios differ from one piece to the next. So
the order of the losses says little about which are worth giving up.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from pyomo_adc.budget import Budget
from pyomo_adc.convex.affine import Indices
from pyomo_adc.families.risk.polishers import Dropped, Simplex, Trial
from pyomo_adc.families.risk.writer import Side

BATCHES = 25  # that fill a tail; more gain little, and each takes a few LPs


def filled(
    lp: Simplex, near: Trial, dropped: Dropped, tails: Mapping[Side, float], work: Budget
) -> Trial | None:
    """The LP's solution after more scenarios are `dropped`, until the `tails` are full or no
    scenario binds. None if the LP has no solution with the first ones."""
    dropped = dict(dropped)
    trial = lp.solve(near, dropped)
    while trial is not None and work.left > 0:
        gains: defaultdict[tuple[Side, tuple[int, ...]], float] = defaultdict(float)
        for side, batch, gain in _batches(lp, trial, dropped, tails):
            gains[side, tuple(sorted(batch.tolist()))] += gain
        if not gains:
            break
        side, scenarios = max(gains, key=gains.__getitem__)
        dropped[side] = np.append(dropped[side], scenarios)
        trial = lp.solve(trial, dropped)
    return trial


def _batches(
    lp: Simplex, trial: Trial, dropped: Dropped, tails: Mapping[Side, float]
) -> Iterator[tuple[Side, Indices, float]]:
    """For each binding piece, the worst scenarios for that kind of piece; and its dual times the
    room that giving them up would make, for each unit of their probability."""
    for price, side, piece in lp.binding_pieces:
        losses = trial.losses[side[0]]
        scenarios = losses.scenarios
        masses = scenarios.probabilities
        left = tails[side] - masses[dropped[side]].sum()
        mass = min(left, max(tails[side] / BATCHES, masses[scenarios.owners[piece]]))
        values = scenarios.table(losses.pieces)[:, scenarios.kinds(np.array(piece))].copy()
        values[dropped[side]] = -np.inf
        values[scenarios.owners[piece]] = np.nextafter(values.max(), np.inf)
        order = np.argsort(-values)
        count = int(np.searchsorted(np.cumsum(masses[order]), mass + scenarios.slack, "right"))
        if 0 < count < len(order):
            room = values[order[0]] - values[order[count]]
            yield side, order[:count], price * room / masses[order[:count]].sum()
