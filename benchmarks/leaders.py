"""Leaders over large followers or many, beside the script that a user would write."""

from __future__ import annotations

from .instances import leaders
from .timing import beside_peers, tenfold

CASES = {
    "tariff, 1,000 households": lambda seed: leaders.heating(1000, seed),
    "costs from 200 decisions": lambda seed: leaders.workshop(200, seed),
    "bidding, 100 buses": lambda seed: leaders.auction(10, 1, seed),
    "bidding, 100 buses, 4 hours": lambda seed: leaders.auction(10, 4, seed),
    "tolls under congestion": lambda seed: leaders.congestion(5, 20, seed),
    "cross-validation": lambda seed: leaders.validation(120, 6, seed),
}


def applications() -> None:
    beside_peers(CASES)


def growth() -> None:
    tenfold("households", leaders.heating, 1000)


PARTS = [applications, growth]
