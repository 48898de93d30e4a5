"""Leaders over large followers or many, beside the script that a user would write."""

from __future__ import annotations

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from .instances import leaders
from .timing import header, ours, peak_megabytes, row, timed

SECONDS = 10.0
CASES = {
    "tariff, 1,000 households": lambda seed: leaders.heating(1000, seed),
    "costs from 200 decisions": lambda seed: leaders.workshop(200, seed),
    "bidding, 100 buses": lambda seed: leaders.auction(10, 1, seed),
    "bidding, 100 buses, 4 hours": lambda seed: leaders.auction(10, 4, seed),
    "tolls under congestion": lambda seed: leaders.congestion(5, 20, seed),
    "cross-validation": lambda seed: leaders.validation(120, 6, seed),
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
            found = "none" if record.objective is None else f"{record.objective:.6g}"
            row(name, seed, record.status, found, building + seconds, f"{value:.6g}", theirs)


def _tariff(households: int) -> tuple[str, float, float]:
    record, seconds = ours(leaders.heating(households, 0).model())
    return str(record.status), seconds, peak_megabytes()


def growth(households: int = 1000) -> None:
    """The tariff at two sizes, with default options. Each has a new process, whose peak memory
    includes the Pyomo model. The seconds are those of `solve`."""
    header("households", "status", "seconds", "time ratio", "peak MB")
    first = None
    for count in (households, 10 * households):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            status, seconds, megabytes = pool.submit(_tariff, count).result()
        first = first or seconds
        row(f"{count:,}", status, seconds, seconds / first, round(megabytes))


PARTS = [applications, growth]
