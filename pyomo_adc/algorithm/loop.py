"""Algorithm 1 of Li and Cui. A `Method` says how each of its lines is carried out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from pyomo_adc.algorithm.outcome import Outcome
from pyomo_adc.algorithm.state import State

TRIALS = 60  # at most, between two true steps


class Trial(Protocol):
    def advance(self, state: State) -> bool:
        """Take a cheap step if one is due, and keep it if it lowers the penalty function."""


class Remedy(Protocol):
    def apply(self, state: State) -> bool:
        """Give the inner loop more to do, if it can."""


class InnerMethod(Protocol):
    @property
    def trials(self) -> Sequence[Trial]: ...

    def is_settled(self, state: State) -> bool:
        """Line 6: the inner loop's test."""

    def true_step(self, state: State) -> bool:
        """Lines 4 and 5: solve subproblem (30). False if that brought nothing."""


class Method(InnerMethod, Protocol):
    @property
    def remedies(self) -> Sequence[Remedy]: ...

    def begin(self, state: State) -> None:
        """Line 2: set gamma and the tightening for outer iteration `k`, and choose the centre."""

    def conclude(self, state: State) -> Outcome | None:
        """Line 1: the result, if the stopping test holds."""


def double_loop(state: State, method: Method) -> Outcome:
    while True:
        method.begin(state)
        inner_loop(state, method)
        while any(remedy.apply(state) for remedy in method.remedies):
            inner_loop(state, method)
        outcome = method.conclude(state)
        if outcome is not None:
            return outcome
        state.run.k += 1


def inner_loop(state: State, method: InnerMethod) -> None:
    """Lines 3 to 11."""
    while True:
        for _ in range(TRIALS):
            if not any(trial.advance(state) for trial in method.trials):
                break
        if method.is_settled(state) or not method.true_step(state):
            return
