"""Limits on many scenarios, beside the script that an expert would write."""

from __future__ import annotations

from .instances import risks
from .timing import beside_peers, tenfold

CASES = {
    "layers, 200,000 years": lambda seed: risks.layers(200_000, seed),
    "detector, 2 x 1,000 parts": lambda seed: risks.detector(1000, seed),
    "stocks, 5,000 weeks": lambda seed: risks.stocks(5000, seed),
    "balancing, 5,000 hours": lambda seed: risks.balancing(5000, seed),
}


def applications() -> None:
    beside_peers(CASES)


def growth() -> None:
    tenfold("years", risks.layers, 100_000)
    tenfold("hours", risks.balancing, 1000)


PARTS = [applications, growth]
