"""Solving one model again and again, with new values of its Params."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.solvers.highs import Highs

import pyomo_adc as adc

from .instances import farmer
from .timing import header, row, timed

SOLVES = 50


def _model(harvests, block):
    """The farmer's mean cost. `block` is `pyo.Block` for the extensive form."""
    scenarios = range(len(harvests))
    m = pyo.ConcreteModel()
    m.planting = pyo.Param(range(3), initialize=dict(enumerate(farmer.PLANTING)), mutable=True)
    m.need = pyo.Param(scenarios, range(3), initialize=lambda m, s, c: farmer.NEED[c], mutable=True)
    m.x = pyo.Var(range(3), bounds=(0, farmer.LAND))
    m.land = pyo.Constraint(expr=sum(m.x.values()) <= farmer.LAND)

    def trade(b, s):
        b.y = pyo.Var(range(6), bounds=lambda b, j: (0, farmer.MOST[j]))
        b.balance = pyo.ConstraintList()
        for crop in range(3):
            traded = sum(a * b.y[j] for j, a in enumerate(farmer.TRADES[crop]) if a)
            b.balance.add(harvests[s, crop] * m.x[crop] + traded >= m.need[s, crop])
        kind = pyo.Expression if block is pyo.Block else pyo.Objective
        b.cost = kind(expr=sum(farmer.PRICES[j] * b.y[j] for j in b.y))

    m.trade = block(scenarios, rule=trade)
    costs = [b.cost if block is pyo.Block else b.expr for b in m.trade.values()]
    m.cost = pyo.Objective(expr=sum(m.planting[c] * m.x[c] for c in m.x) + sum(costs) / len(costs))
    return m


def _sweep(model, solver, params) -> list[float]:
    random = np.random.default_rng(0)
    first = {name: model.component(name).extract_values() for name in params}
    objectives = []
    for _ in range(SOLVES):
        for name, values in first.items():
            factors = random.uniform(0.8, 1.2, len(values)).tolist()
            for (index, value), factor in zip(values.items(), factors, strict=True):
                model.component(name)[index] = value * factor
        objectives.append(solver(model))
    return objectives


def _ours():
    solver = pyo.SolverFactory("prox_adc")
    return lambda model: solver.solve(model).adc.objective


def _persistent_highs(params_only: bool):
    """With `params_only` it is told to look for no other change, which we cannot be told."""
    solver = Highs()
    for name in solver.config.auto_updates if params_only else ():
        solver.config.auto_updates[name] = name == "update_parameters"
    return lambda model: solver.solve(model).incumbent_objective


def farmers() -> None:
    header("scenarios", "new Params", "seconds", "over HiGHS's", "over its Params-only", "error")
    for count in (30, 100, 1000):
        harvests = farmer.yields(count)
        for params in (["planting"], ["planting", "need"]):
            found, seconds = timed(_sweep, _model(harvests, adc.OptimalValue), _ours(), params)
            ratios = []
            for params_only in (False, True):
                peer = _persistent_highs(params_only)
                right, theirs = timed(_sweep, _model(harvests, pyo.Block), peer, params)
                ratios.append(seconds / theirs)
            error = float(np.max(np.abs(np.divide(found, right) - 1)))
            row(count, " and ".join(params), seconds, *ratios, error)


PARTS = [farmers]
