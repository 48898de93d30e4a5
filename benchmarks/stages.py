"""Second stages and attackers, beside the MILP or the script that a user would write."""

from __future__ import annotations

from .instances import stages
from .timing import header, ours, row, timed

SECONDS = 10.0
CASES = {
    "pipelines, 12 nodes": lambda seed: stages.pipelines(12, 10, seed),
    "pipelines, 30 nodes": lambda seed: stages.pipelines(30, 20, seed),
    "clinics": lambda seed: stages.clinics(5, 50, seed),
    "reactors": lambda seed: stages.reactors(5, 8, seed),
    "blackout": lambda seed: stages.blackout(24, 2, seed),
    "cargo": lambda seed: stages.cargo(1000, seed),
}


def applications() -> None:
    """All are minimised. A peer's time includes building its model, and so does ours."""
    header("model", "seed", "status", "ours", "seconds", "peer", "seconds")
    for name, make in CASES.items():
        for seed in range(2):
            case = make(seed)
            model, building = timed(case.model)
            record, seconds = ours(model, time_limit=SECONDS)
            value, theirs = timed(case.peer, SECONDS)
            objectives = [f"{each:.6g}" for each in (record.objective, value)]
            row(name, seed, record.status, objectives[0], building + seconds, objectives[1], theirs)


PARTS = [applications]
