"""Local search among the sets of scenarios to give up."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from pyomo_adc.budget import Budget
from pyomo_adc.convex.affine import Indices
from pyomo_adc.families.risk.polishers import Polisher, Trial
from pyomo_adc.families.risk.writer import Side

Tails = dict[Side, float]

SETTLINGS = 20  # steps; later ones trade single scenarios for almost nothing
SWAPS = 8  # binding scenarios tried at one point, the dearest first
GAIN = 1e-9  # of the unit of cost: less is the solver's error


class Exchange:
    """Improves a point by changing which scenarios it gives up, with one solve for each set tried.

    A side's *tail* is the probability that it may give up. That of a VaR is given in `tails`. That
    of a probability is None there, and the search chooses it.
    """

    def __init__(
        self, polisher: Polisher, tails: Mapping[Side, float | None], work: Budget
    ) -> None:
        self._polisher = polisher
        self._tails = tails
        self._work = work
        self._counted = [side for side, tail in tails.items() if tail is None]
        self._swapped: set[bytes] = set()

    def tails(self, trial: Trial) -> Tails:
        """Each side's tail at a point. For a probability it is that of the scenarios which are on
        the wrong side of zero."""
        found = {}
        for (term, sign), tail in self._tails.items():
            losses = trial.losses[term]
            if tail is None:
                missed = sign * losses.values > GAIN * np.abs(losses.values).max()
                tail = float(losses.scenarios.probabilities[missed].sum())
            found[term, sign] = tail
        return found

    def settled(self, trial: Trial, tails: Tails | None = None) -> Trial | None:
        """Give up the worst scenarios and solve, until that set stays the same or nothing is
        gained. None if the first solve fails."""
        found = None
        last = None
        for _ in range(SETTLINGS):
            dropped = _worst(trial, tails or self.tails(trial))
            if _key(dropped) == last:
                break
            last = _key(dropped)
            new = self._polisher.solve(trial, dropped)
            if new is None:
                break
            is_idle = found is not None and new.merit > found.merit - GAIN
            trial = found = new
            if is_idle or self._work.left <= 0:
                break
        return found

    def improved(self, trial: Trial) -> Trial:
        """The best point found from a settled one, by swapping scenarios, and by giving up one more
        or one fewer of a probability's."""
        tails = self.tails(trial)
        trial = self._better(self._swaps(trial, tails), tails, trial) or trial
        options = [None, *self._counted]
        while self._work.left > 0:
            trades = (self._traded(trial, *pair) for pair in itertools.permutations(options, 2))
            better = next(filter(None, trades), None)
            if better is None:
                break
            trial = better
        return trial

    def _traded(self, trial: Trial, given: Side | None, taken: Side | None) -> Trial | None:
        """Give up one more scenario on the side `given`, take one back on the side `taken`, or
        both. Returns the new point if it is better."""
        tails = self.tails(trial)
        dropped = _worst(trial, tails)
        if given is not None:
            binding = [scenario for _, side, scenario in sorted(trial.binding) if side == given]
            if not binding:
                return None
            dropped[given] = np.union1d(dropped[given], binding[-1:])
        if taken is not None:
            if not len(dropped[taken]):
                return None
            dropped[taken] = dropped[taken][:-1]
        for side in filter(None, (given, taken)):
            tails[side] = float(trial.losses[side[0]].scenarios.probabilities[dropped[side]].sum())
        other = None if self._work.left <= 0 else self._polisher.solve(trial, dropped)
        if other is not None and self._overruns(other, tails):
            other = self._swaps(self.settled(other, tails) or other, tails)
        return self._better(other, tails, trial)

    def _overruns(self, trial: Trial, tails: Tails) -> bool:
        """Whether the point misses more of a probability's scenarios than `tails` allows. Its merit
        then holds a penalty, and is not the true one."""
        reached = self.tails(trial)
        return any(reached[side] > tails[side] + GAIN for side in self._counted)

    def _better(self, other: Trial | None, tails: Tails, than: Trial) -> Trial | None:
        """`other`, if it keeps within `tails` and has a lower merit; otherwise None."""
        if other is None or self._overruns(other, tails):
            return None
        return other if other.merit < than.merit - GAIN else None

    def _swaps(self, trial: Trial, tails: Tails) -> Trial:
        """Give up a binding scenario as well and solve; then settle, which takes back the one that
        is missed least. Repeat from each better point, and try no set twice."""
        while (key := _key(dropped := _worst(trial, tails))) not in self._swapped:
            self._swapped.add(key)
            for _, side, scenario in sorted(trial.binding, reverse=True)[:SWAPS]:
                more = np.append(dropped[side], scenario)
                if self._work.left <= 0 or len(more) >= trial.losses[side[0]].scenarios.count:
                    break
                other = self._polisher.solve(trial, dropped | {side: np.unique(more)})
                if other is not None and _key(_worst(other, tails)) != key:
                    other = self.settled(other, tails)
                    if other is not None and other.merit < trial.merit - GAIN:
                        trial = other
                        break
        return trial


def _worst(trial: Trial, tails: Tails) -> dict[Side, Indices]:
    """For each side, the worst scenarios that fit into its tail."""
    return {side: trial.losses[side[0]].beyond(side[1], tail) for side, tail in tails.items()}


def _key(dropped: Mapping[Side, Indices]) -> bytes:
    """A hashable name for these sets of scenarios, whatever their order."""
    return b"|".join(np.sort(scenarios).tobytes() for scenarios in dropped.values())
