"""Random LPs in which every row and variable has units of its own, against SciPy in plain ones."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_adc as adc
from tests.support import scalar, solve


@pytest.mark.parametrize("seed", range(60))
def test_units_change_no_answer(seed):
    random = np.random.default_rng([seed, 5])
    width, height = random.integers(2, 9, 2)
    matrix = random.normal(size=(height, width)) * (random.random((height, width)) < 0.6)
    matrix[np.arange(height), random.integers(width, size=height)] = 1
    sides = (random.normal(size=height) + 1) * (random.random(height) < 0.8)
    cost = random.normal(size=width)
    box = np.c_[random.choice([0, 0, -1, -np.inf], width), random.choice([np.inf, 3, 1e4], width)]
    feasible, best = (linprog(c, matrix, sides, bounds=box) for c in (0 * cost, cost))
    lengths, sizes, worth = (10.0 ** random.integers(-7, 8, n) for n in (width, height, None))

    def declare(b):
        b.x = pyo.Var(range(width), bounds=lambda b, j: tuple(box[j] * lengths[j]))
        x = np.array(list(b.x.values())) / lengths
        b.rows = pyo.Constraint(
            range(height), rule=lambda b, i: sizes[i] * (matrix[i] @ x - sides[i]) <= 0
        )
        b.cost = pyo.Objective(expr=worth * (cost @ x))

    outer = pyo.ConcreteModel()
    inner = pyo.ConcreteModel()
    declare(outer)
    inner.f = adc.OptimalValue(rule=declare)
    value = best.fun if best.success else -np.inf if feasible.success else np.inf
    assert pyo.value(inner.f.expr) / worth == pytest.approx(value, abs=1e-7)
    results = solve(outer).adc
    assert results.status == {np.inf: "infeasible", -np.inf: "unbounded"}.get(value, "optimal")
    assert not best.success or results.objective / worth == pytest.approx(value, abs=1e-7)


def test_rows_whose_entries_cancel():
    m = scalar(lambda x: x, 0, (-1, 1), row=lambda x: 2 * x - x - x <= 1)
    assert solve(m).adc.objective == -1
