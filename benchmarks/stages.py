"""Second stages and attackers, beside the MILP or the script that a user would write."""

from __future__ import annotations

from .instances import stages
from .timing import beside_peers

CASES = {
    "pipelines, 12 nodes": lambda seed: stages.pipelines(12, 10, seed),
    "pipelines, 30 nodes": lambda seed: stages.pipelines(30, 20, seed),
    "clinics": lambda seed: stages.clinics(5, 50, seed),
    "reactors": lambda seed: stages.reactors(5, 8, seed),
    "blackout": lambda seed: stages.blackout(24, 2, seed),
    "cargo": lambda seed: stages.cargo(1000, seed),
}


def applications() -> None:
    beside_peers(CASES)


PARTS = [applications]
