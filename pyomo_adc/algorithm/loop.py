"""Algorithm 1 of Li and Cui, with the paper's line numbers:

    1      while the stopping test does not hold:                      (39)
    2          take the last centre, and the approximations for gamma_k
    3          for i = 0, 1, ...:
    4-5            solve the convex subproblem at the centre           (30)
    6-11           leave if the step is short and its models accurate  (29)
    12-14      keep the centre, and raise k

A `Method` says how each line is carried out. The default method adds trial steps and remedies.
The paper's method has no remedies, and its only trial takes no step.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.algorithm.state import State

#: The most trial steps between two true steps, so that trials that crawl cannot shut those out.
TRIALS = 60


class Trial(Protocol):
    """A cheap kind of step that a method tries before each true step. The paper has none."""

    def advance(self, state: State) -> bool:
        """Try a step if one of this kind is due, and return True if one was tried. The step is kept
        only if the trial accepts it."""


class Remedy(Protocol):
    """A way to set the inner loop going again after it has ended. The paper has none."""

    def apply(self, state: State) -> bool:
        """Change the state so that the inner loop has more to do. Return False if it cannot."""


class InnerMethod(Protocol):
    """What the inner loop needs: lines 3 to 11."""

    @property
    def trials(self) -> Sequence[Trial]: ...

    def is_settled(self, state: State) -> bool:
        """Line 6: whether the inner loop may end. The paper's test is (29)."""

    def true_step(self, state: State) -> bool:
        """Lines 4 and 5: solve subproblem (30). Return False if that brought nothing."""


class Method(InnerMethod, Protocol):
    """What the double loop needs. `Plain` is the paper's method, and `Accelerated` the default."""

    @property
    def remedies(self) -> Sequence[Remedy]: ...

    def begin(self, state: State) -> None:
        """Line 2: set gamma and the tightening for outer iteration `k`, and choose the centre."""

    def conclude(self, state: State) -> Outcome | None:
        """Line 1: the result if the stopping test holds, or else None. The paper's test is (39). A
        method that gives up raises `Stop`."""


def double_loop(state: State, method: Method) -> Outcome:
    """Lines 1 to 14: solve one approximation after another, until the stopping test holds."""
    while True:
        method.begin(state)  # line 2
        inner_loop(state, method)  # lines 3 to 11
        while _apply_a_remedy(state, method):
            inner_loop(state, method)
        outcome = method.conclude(state)  # line 1, (39)
        if outcome is not None:
            return outcome
        state.run.k += 1  # line 13; the state keeps its centre, which is line 12


def inner_loop(state: State, method: InnerMethod) -> None:
    """Lines 3 to 11: take steps on one approximation, until they settle or bring nothing.

    The test comes before the step, since trial steps may leave no need for a true one.
    """
    while True:
        _take_trial_steps(state, method)
        if method.is_settled(state):  # lines 6 and 7, (29)
            return
        if not method.true_step(state):  # lines 4 and 5, (30)
            return


def _take_trial_steps(state: State, method: InnerMethod) -> None:
    """Advance the first trial that is due, again and again until none is."""
    for _ in range(TRIALS):
        if not any(trial.advance(state) for trial in method.trials):
            return


def _apply_a_remedy(state: State, method: Method) -> bool:
    """Apply the first remedy that has something to offer. Return False if none has."""
    return any(remedy.apply(state) for remedy in method.remedies)
