"""What each strategy and each remedy is worth: the same models, with one of them switched off."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import numpy as np

from pyomo_adc.algorithm.remedies.descent import FollowDescent, Refine
from pyomo_adc.algorithm.remedies.hidden import SolveInnerAgain
from pyomo_adc.algorithm.remedies.penalty import RaisePenalty, Restart
from pyomo_adc.algorithm.remedies.release import ReleasePrices
from pyomo_adc.algorithm.remedies.saddle import LeaveSaddle
from pyomo_adc.search.strategies import SEARCHES

from .disguises.cases import Case
from .instances import (
    dc,
    discrete,
    followers,
    grammar,
    inverse,
    leaders,
    networks,
    quantiles,
    risks,
    stages,
)
from .instances.portfolio import portfolio, simulated
from .timing import certified, header, ours, row

REMEDIES = (
    RaisePenalty,
    FollowDescent,
    LeaveSaddle,
    SolveInnerAgain,
    ReleasePrices,
    Refine,
    Restart,
)
WORSE = 1e-3  # of the objective, or of 1 if that is more
SECONDS = 5.0


def models() -> Iterator:
    """A function that builds each model."""
    yield from (problem.model for problem in dc.BENCHMARK)
    for seed in range(20):
        yield grammar.generate(seed).model
        yield grammar.generate(seed, True).model
    for seed in range(3):
        yield inverse.generate(seed).model
        yield networks.tolls(4, 6, 5, seed).model
        yield followers.bidding(seed).model
        yield followers.tuning(seed).model
        yield partial(portfolio, simulated(250, 12, seed))
        yield partial(portfolio, quantiles.credit_book(seed), 0.0)
        yield partial(discrete.few_names, simulated(250, 20, seed), 3)
        yield stages.reactors(3, 8, seed).model
        yield stages.blackout(12, 2, seed).model
        yield partial(discrete.assignment, 7, seed)
        yield partial(discrete.sequence, 16 + 4 * seed)
        for name in ("qcqp:paid_1e9", "qcqp:units", "kinked_inner:plain", "follower:units"):
            yield lambda name=name, seed=seed: Case.named(f"{name}:{seed}").build().model
    yield followers.risk_limit
    yield risks.layers(20_000, 0).model
    yield risks.detector(600, 0).model
    yield followers.linear(40, 0).model
    yield networks.tolls(5, 12, 12, 1).model
    yield leaders.auction(6, 1, 0).model
    yield stages.pipelines(24, 10, 0).model
    yield stages.cargo(2000, 0).model


@contextmanager
def without(kind: type) -> Iterator[None]:
    """Switch off a strategy or a remedy."""
    name, nothing = ("apply", False) if kind in REMEDIES else ("priority", None)
    # A subclass is a strategy of its own, and stays.
    heirs = [(heir, getattr(heir, name)) for heir in kind.__subclasses__()]
    with ExitStack() as stack:
        for heir, method in heirs:
            stack.enter_context(mock.patch.object(heir, name, method))
        stack.enter_context(mock.patch.object(kind, name, lambda *arguments: nothing))
        yield


def _with_all(build):
    """The record and the seconds, and the strategies and remedies that did anything."""
    used = set()

    def spying(kind):
        apply = kind.apply
        return lambda self, state: apply(self, state) and not used.add(kind)

    with ExitStack() as stack:
        for kind in REMEDIES:
            stack.enter_context(mock.patch.object(kind, "apply", spying(kind)))
        record, seconds = ours(build(), time_limit=SECONDS)
    gained = {each["name"] for each in record.strategies if each["improvements"]}
    return record, seconds, used | {kind for kind in SEARCHES if kind.name in gained}


def _is_worse(record, other) -> bool:
    if not (record.feasible and other.feasible):
        return other.feasible
    loss = (record.objective - other.objective) * (-1 if record.maximised else 1)
    room = WORSE * max(abs(other.objective), 1e-3)
    return loss > room or (loss > -room and certified(other) and not certified(record))


def switched_off() -> None:
    """Each is switched off on the models where it improved the best point, or was applied."""
    runs = [(build, *_with_all(build)) for build in models()]
    header(f"off, of {len(runs)} models", "models that use it", "worse", "better", "time ratio")
    for kind in (*SEARCHES, *REMEDIES):
        users = [run for run in runs if kind in run[3]]
        with without(kind):
            again = [ours(build(), time_limit=SECONDS) for build, *_ in users]
        pairs = [(new[0], old[1]) for new, old in zip(again, users, strict=True)]
        ratio = sum(seconds for _, seconds in again) / (sum(run[2] for run in users) or np.nan)
        worse = sum(_is_worse(new, old) for new, old in pairs)
        better = sum(_is_worse(old, new) for new, old in pairs)
        row(getattr(kind, "name", kind.__name__), len(users), worse, better, ratio)


PARTS = [switched_off]
