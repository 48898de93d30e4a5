"""Leaders with followers, and decomposition, beside the forms that an expert would write."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

from .instances import followers, networks
from .peers import bilevel
from .timing import header, ours, row, timed

SEEDS = range(10)


def tolls() -> None:
    header("seed, 194 arcs", "revenue", "seconds", "MILP's", "seconds", "ratio")
    for seed in SEEDS:
        case = networks.tolls(7, 8, 8, seed)
        record, seconds = ours(case.model())
        (best, _), theirs = timed(bilevel.tolls, case, 60)
        row(seed, f"{record.objective:.1f}", seconds, f"{best:.1f}", theirs, theirs / seconds)


def large_tolls() -> None:
    header("2,024 arcs and 50 trips", "status", "revenue", "seconds")
    case = networks.tolls(23, 23, 50, 0)
    record, seconds = ours(case.model(), time_limit=300)
    row("ours", record.status, f"{record.objective:.1f}", seconds)
    (revenue, is_proved), seconds = timed(bilevel.tolls, case, 300)
    row("MILP", "optimal" if is_proved else "stopped", f"{revenue:.1f}", seconds)


def linear() -> None:
    header("follower's variables", "status", "ours", "seconds", "KKT MILP", "proved", "seconds")
    for size in (20, 50, 150, 500):
        case = followers.linear(size, 0)
        record, seconds = ours(case.model(), time_limit=30)
        (best, is_proved), theirs = timed(bilevel.linear, case, 30)
        row(
            size,
            record.status,
            f"{record.objective:.2f}",
            seconds,
            f"{best:.2f}",
            is_proved,
            theirs,
        )


def bidding_and_tuning() -> None:
    header("of ten", "within 1% of the check", "with no point", "median seconds")
    for name, make, best in (
        ("bidding", followers.bidding, lambda case: -case.best()),
        ("SVM tuning", followers.tuning, _best_on_a_grid),
    ):
        cases = list(map(make, SEEDS))
        runs = [ours(case.model()) for case in cases]
        found = np.array([np.nan if r.objective is None else r.objective for r, _ in runs])
        bests = np.array(list(map(best, cases)))
        close = np.sign(bests) * found <= bests + 0.01 * np.abs(bests)
        row(name, close.sum(), np.isnan(found).sum(), float(np.median([s for _, s in runs])))


def _best_on_a_grid(case) -> float:
    return min(bilevel.validation_loss(case, C) for C in np.geomspace(0.01, 10, 300))


def capacities() -> None:
    """HiGHS's interior-point method is its fastest here."""
    header("scenarios", "status", "ours", "seconds", "extensive form", "seconds", "ratio")
    for count in (100, 1000):
        case = networks.capacities(count)
        record, seconds = ours(case.model())
        best, theirs = timed(bilevel.capacities, case, "highs-ipm")
        row(
            count,
            record.status,
            f"{record.objective:.6f}",
            seconds,
            f"{best:.6f}",
            theirs,
            seconds / theirs,
        )


def _chain(size: int, kind: str):
    """A banded inner problem, whose right-hand sides one outer variable moves."""
    random = np.random.default_rng(0)
    needs, costs = random.uniform(1, 2, (2, size)).tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.1)
    m.f = f = adc.OptimalValue(expose=kind == "follower")
    f.y = pyo.Var(range(size), bounds=(0, 5))
    f.need = pyo.Constraint(range(1, size), rule=lambda f, i: f.y[i - 1] + f.y[i] + m.x >= needs[i])
    parts = (costs[i] * (y**2 if kind == "QP" else y) for i, y in f.y.items())
    f.cost = pyo.Objective(expr=sum(parts))
    spent = sum(f.y.values()) if kind == "follower" else f.expr
    m.cost = pyo.Objective(expr=spent / size + m.x**2)
    return m


def growth() -> None:
    header("inner problem", "sizes", "statuses", "seconds", "growth")
    for kind, size in (("LP", 300), ("follower", 100), ("QP", 600)):
        (small, first), (large, second) = (
            ours(_chain(n, kind), time_limit=60) for n in (size, 10 * size)
        )
        statuses = f"{small.status}, {large.status}"
        row(
            kind,
            f"{size} and {10 * size:,}",
            statuses,
            f"{first:.2g} and {second:.2g}",
            second / first,
        )


PARTS = [tolls, large_tolls, linear, bidding_and_tuning, capacities, growth]
