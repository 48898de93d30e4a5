"""Further descents, from other starts, as far as the option `effort` asks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_adc.algorithm.accelerated import gamma_of
from pyomo_adc.algorithm.outcome import Ending, Outcome, Stop
from pyomo_adc.algorithm.run import Run
from pyomo_adc.convex.affine import Mask, Vector
from pyomo_adc.drivers.descent import better
from pyomo_adc.drivers.responses import descend_with_responses
from pyomo_adc.drivers.starts import Starts

#: At an effort of 1, for variables that came with no value: one cycle of `Starts`.
OTHER_STARTS = 5
#: Each may take as many subproblems as the first descent, and this many more, since that one may
#: have stopped where it began.
SPARE_STEPS = 150


def with_effort(run: Run, first: Callable[[], Outcome]) -> Outcome:
    """The best of the first descent's outcome and those from the other starts."""
    try:
        outcome = first()
    except Stop as stop:
        if stop.ending not in (Ending.STALLED, Ending.NO_SOLUTION):
            raise
        outcome = Outcome(stop.ending, stop.detail, run.best)
    outcome = _after_other_starts(run, outcome)
    return outcome if outcome.is_certified else replace(outcome, point=run.best)


def _after_other_starts(run: Run, outcome: Outcome) -> Outcome:
    """The best of `outcome` and those from `ceil(effort * (1 + default)) - 1` other starts.

    The first `default` of those redraw only the variables that came with no value. Only the first
    start of the default method has other starts, and only on a nonconvex problem.
    """
    effort = run.settings.effort
    if run.problem.is_convex or run.number or not run.context.exact:
        return outcome
    unset = np.isnan(run.problem.start)
    searches = run.has_restarting_terms or run.is_searched_out
    default = OTHER_STARTS if unset.any() and not searches else 0
    count = math.ceil(effort * (1 + default)) - 1
    starts = Starts(run, np.random.default_rng([run.settings.seed, 2]))
    first = run.start
    budget = len(run.history) + SPARE_STEPS
    if not outcome.is_certified:  # it has been restarted already, so each descent is a share of it
        budget = len(run.history) // OTHER_STARTS + SPARE_STEPS
    for number in range(count):
        chosen = unset | (number >= default)
        outcome = better(
            run, outcome, partial(_descend_from, run, starts, number, chosen, first), budget
        )
    return outcome


def _descend_from(run: Run, starts: Starts, number: int, chosen: Mask, first: Vector) -> Outcome:
    """Descend from the start of that number in the `chosen` variables, and from `first` in the
    rest."""
    run.restart(np.where(chosen, starts.numbered(number + 1), first))
    return descend_with_responses(run, run.evaluate(run.start, gamma_of(run)))
