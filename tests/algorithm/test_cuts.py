"""Two-stage linear programs that start where every scenario is degenerate."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import linprog

import pyomo_adc as adc
from tests.support import solve

MACHINES = 8
PRODUCTS = 9


def extensive_form(rents, margins, hours, orders):
    count = len(orders)
    rows = sparse.hstack(
        [-sparse.vstack([sparse.eye(MACHINES)] * count), sparse.kron(sparse.eye(count), hours)]
    )
    costs = np.append(rents, np.tile(-margins / count, count))
    bounds = [(0, None)] * MACHINES + [(0, most) for most in orders.ravel()]
    return linprog(costs, rows, np.zeros(rows.shape[0]), bounds=bounds).fun


@pytest.mark.parametrize("start", [None, 500.0], ids=["at zero", "with idle machines"])
@pytest.mark.parametrize("scenarios", [30, 450])
def test_capacity_is_bought_from_any_start(scenarios, start):
    """With no hours on any machine, buying one machine alone gains nothing."""
    random = np.random.default_rng(scenarios)
    rents = random.uniform(0.2, 0.6, MACHINES)
    margins = random.uniform(3, 6, PRODUCTS)
    hours = random.uniform(0.1, 1, (MACHINES, PRODUCTS))
    orders = random.exponential(8, (scenarios, PRODUCTS))
    m = pyo.ConcreteModel()
    m.capacity = pyo.Var(range(MACHINES), bounds=(0, None), initialize=start)
    m.sales = adc.OptimalValue(
        stacked=adc.Stacked(
            m.capacity,
            cost=-margins,
            matrix=hours,
            outer_matrix=-np.eye(MACHINES),
            row_upper=0,
            lower=0,
            upper=orders,
        )
    )
    m.cost = pyo.Objective(expr=np.dot(rents, list(m.capacity.values())) + m.sales.expr)
    record = solve(m).adc
    assert record.status == "optimal"
    assert record.objective == pytest.approx(extensive_form(rents, margins, hours, orders))
