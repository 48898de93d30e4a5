"""From CVaR to VaR by degrees, with windows that shrink. It needs no linear losses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from pyomo_adc.convex.affine import NO_INDICES
from pyomo_adc.families.risk.polishers import Stepper, Trial
from pyomo_adc.families.risk.window import Window
from pyomo_adc.families.risk.writer import Side

#: How far a window extends from the quantile into the tail, and away from it, per unit of `share`.
Shape = tuple[float, float]

#: The shapes that are tried in turn. The last is the paper's.
SHAPES = ((1.0, 0.0), (1.0, 1.0), (0.0, 1.0))
FINEST_RAMP = 1e-3  # of the spread: it holds about one scenario in a thousand
INSIDE = 1e-7  # of the spread: a ramp ends so far inside, past the solvers' errors
REPEATS = 3  # of one width


def cautious(stepper: Stepper, trial: Trial, tails: Mapping[Side, float]) -> Trial:
    """The best point with CVaR in place of each VaR; or `trial`, if that step fails."""
    return stepper.through(trial, _windows(trial, tails, 1.0, SHAPES[0])) or trial


def shrunk(
    stepper: Stepper, trial: Trial, tails: Mapping[Side, float], shape: Shape, share: float
) -> Trial:
    """Step with windows that are halved from `share` of the tail down to one scenario. Each width
    is repeated while the dropped scenarios change, `REPEATS` times at most."""
    in_tail = max(tail * trial.losses[term].scenarios.count for (term, _), tail in tails.items())
    while True:
        last = None
        for _ in range(REPEATS):
            windows = _windows(trial, tails, share, shape)
            dropped = [np.sort(window.dropped).tobytes() for window in windows.values()]
            if dropped == last:
                break
            trial = stepper.through(trial, windows) or trial
            last = dropped
        share /= 2
        if share * in_tail < 1:
            return trial


def _windows(
    trial: Trial, tails: Mapping[Side, float], share: float, shape: Shape
) -> dict[Side, Window]:
    """For each side, the window between the worst `tail * (1 - shape[0] * share)` of probability
    and the worst `tail * (1 + shape[1] * share)`."""
    windows = {}
    for (term, sign), tail in tails.items():
        losses = trial.losses[term]
        inner = tail * (1 - shape[0] * share)
        dropped = losses.beyond(sign, inner) if inner > 0 else NO_INDICES
        width = tail * (1 + shape[1] * share) - losses.scenarios.probabilities[dropped].sum()
        width *= width > losses.scenarios.slack
        windows[term, sign] = Window.without(losses, sign, dropped, width)
    return windows


def ramped(stepper: Stepper, trial: Trial, sides: Iterable[Side], share: float) -> Trial:
    """For probabilities, step with ramps that are halved from `share` of the losses' spread down to
    `FINEST_RAMP` of it."""
    spreads = {side: float(np.abs(trial.losses[side[0]].values).mean()) or 1.0 for side in sides}
    while share >= FINEST_RAMP:
        windows = {
            side: Window.ramp(trial.losses[side[0]], side[1], -INSIDE * spread, share * spread)
            for side, spread in spreads.items()
        }
        trial = stepper.through(trial, windows) or trial
        share /= 2
    return trial
