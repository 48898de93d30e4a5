"""Models with integers, beside hand-written MILPs."""

from __future__ import annotations

import itertools

import numpy as np

from .instances import discrete
from .instances.portfolio import sp500
from .peers import discrete as peers
from .timing import header, ours, row, timed

WINDOWS = 10
SMALLEST_VAR = 1e-6  # of those that a gap is relative to


def cardinality() -> None:
    header("days", "names", "status", "VaR", "over the best known, %", "seconds")
    for (days, most), best in discrete.BEST_OF_FEW.items():
        record, seconds = ours(discrete.few_names(sp500()[-days:], most))
        row(
            days,
            most,
            record.status,
            f"{record.objective:.6f}",
            100 * (record.objective / best - 1),
            seconds,
        )


def _by_brute_force(returns, most: int) -> float:
    """Every set of names, with weights on a grid."""
    steps = 100 if most == 2 else 40
    grid = np.array(list(itertools.product(range(steps + 1), repeat=most - 1))) / steps
    grid = np.c_[grid, 1 - grid.sum(axis=1)].round(9)
    grid = grid[((grid >= discrete.BUY_IN) | (grid == 0)).all(axis=1)]
    place = int(np.ceil(0.95 * len(returns) - 1e-9)) - 1
    return min(
        np.partition(-grid @ returns[:, names].T, place, axis=1)[:, place].min()
        for names in itertools.combinations(range(returns.shape[1]), most)
    )


def few_names() -> None:
    header("names", f"within 1% of brute force, of {WINDOWS}", "worst gap, %", "median seconds")
    history = sp500()
    firsts = np.random.default_rng(0).integers(len(history) - 250, size=WINDOWS)
    for most in (2, 3):
        windows = [history[first : first + 250] for first in firsts]
        runs = [ours(discrete.few_names(returns, most)) for returns in windows]
        bests = [_by_brute_force(returns, most) for returns in windows]
        # A stock whose price seldom moved has a VaR of zero.
        excess = np.array([record.objective for record, _ in runs]) - bests
        gaps = 100 * excess / np.maximum(bests, SMALLEST_VAR)
        row(most, (gaps <= 1).sum(), float(gaps.max()), float(np.median([s for _, s in runs])))


def interdiction() -> None:
    header("grid", "model", "status", "ours", "seconds", "dualised MILP", "seconds")
    for side, seed in itertools.product((8, 12), range(2)):
        case = discrete.interdiction(side, side, seed)
        for build, peer in (
            (case.shortest_path, peers.longest_shortest_path),
            (case.maximum_flow, peers.least_maximum_flow),
        ):
            record, seconds = ours(build())
            row(side, build.__name__, record.status, record.objective, seconds, *timed(peer, case))


def facilities() -> None:
    header("1,000 scenarios", "objective", "seconds")
    case = discrete.facilities(1000)
    record, seconds = ours(case.model())
    row(f"ours, {record.status}", f"{record.objective:.2f}", seconds)
    best, seconds = timed(peers.facilities, case, 2 * seconds)
    row(
        "extensive form, stopped at twice our time",
        "none" if best is None else f"{best:.2f}",
        seconds,
    )


PARTS = [cardinality, few_names, interdiction, facilities]
