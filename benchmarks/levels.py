"""Scenario trees as terms on terms, beside HiGHS on their extensive forms."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

from .timing import header, ours, row, timed

BRANCHES = 10
HOLDING, SHORTAGE, SET_UP, LARGEST_ORDER = 0.2, 6.0, 15.0, 120


def inventory(depth: int, is_nested: bool, has_set_ups: bool = False) -> pyo.ConcreteModel:
    """Order before each stage's demand and price are known. The tree has `BRANCHES**depth` leaves.
    If it is not nested, the same nodes are plain blocks under one objective."""
    random = np.random.default_rng(0)

    def node(b, stage, stock):
        price, demand = random.uniform(1, 3), random.uniform(20, 100) * bool(stage)
        b.kept = pyo.Var(within=pyo.NonNegativeReals)
        b.missed = pyo.Var(bounds=(0, demand))
        b.balance = pyo.Constraint(expr=b.kept == stock - demand + b.missed)
        cost = HOLDING * b.kept + SHORTAGE * b.missed
        if stage == depth:
            return cost
        b.ordered = pyo.Var(bounds=(0, LARGEST_ORDER))
        cost += price * b.ordered
        if has_set_ups:
            b.orders = pyo.Var(within=pyo.Binary)
            b.set_up = pyo.Constraint(expr=b.ordered <= LARGEST_ORDER * b.orders)
            cost += SET_UP * b.orders
        b.later = (adc.OptimalValue if is_nested else pyo.Block)(range(BRANCHES))
        costs = [node(each, stage + 1, b.kept + b.ordered) for each in b.later.values()]
        if is_nested:
            for each, own in zip(b.later.values(), costs, strict=True):
                each.cost = pyo.Objective(expr=own)
            costs = [each.expr for each in b.later.values()]
        return cost + sum(costs) / BRANCHES

    m = pyo.ConcreteModel()
    m.cost = pyo.Objective(expr=node(m, 0, 0))
    return m


def trees() -> None:
    """Each pair of times is for building the model and for solving it."""
    header("leaves", "status", "ours", "seconds", "HiGHS", "seconds", "ratio of totals")
    for depth, has_set_ups in ((3, False), (4, False), (3, True)):
        model, building = timed(inventory, depth, True, has_set_ups)
        record, solving = ours(model)
        model, writing = timed(inventory, depth, False, has_set_ups)
        _, highs = timed(pyo.SolverFactory("highs").solve, model)
        row(
            f"{BRANCHES**depth:,}" + ", with set-ups" * has_set_ups,
            record.status,
            f"{record.objective:.4f}",
            f"{building:.2f} + {solving:.2f}",
            f"{pyo.value(model.cost):.4f}",
            f"{writing:.2f} + {highs:.2f}",
            (building + solving) / (writing + highs),
        )


PARTS = [trees]
