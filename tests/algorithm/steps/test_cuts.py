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


def extensive_cvar(rents, margins, hours, orders, level):
    """The columns are the capacities, the sales, the VaR and each scenario's excess over it."""
    count = len(orders)
    each = sparse.eye(count)
    rows = sparse.bmat(
        [
            [-sparse.vstack([sparse.eye(MACHINES)] * count), sparse.kron(each, hours), None, None],
            [None, sparse.kron(each, -margins[None]), -np.ones((count, 1)), -each],
        ]
    )
    costs = [*rents, *np.zeros(orders.size), 1, *np.full(count, 1 / (count * (1 - level)))]
    bounds = [(0, None)] * MACHINES + [(0, most) for most in orders.ravel()]
    bounds += [(None, None)] + [(0, None)] * count
    return linprog(costs, rows, np.zeros(rows.shape[0]), bounds=bounds, method="highs-ipm").fun


def instance(scenarios, seed):
    random = np.random.default_rng(seed)
    rents = random.uniform(0.2, 0.6, MACHINES)
    margins = random.uniform(3, 6, PRODUCTS)
    hours = random.uniform(0.1, 1, (MACHINES, PRODUCTS))
    return rents, margins, hours, random.exponential(8, (scenarios, PRODUCTS))


def model(rents, margins, hours, orders, start=None, level=None):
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
    measure = m.sales
    if level is not None:
        measure = m.risk = adc.ConditionalValueAtRisk(loss=m.sales, level=level)
    m.cost = pyo.Objective(expr=np.dot(rents, list(m.capacity.values())) + measure.expr)
    return m


@pytest.mark.parametrize("start", [None, 500.0], ids=["at zero", "with idle machines"])
@pytest.mark.parametrize("scenarios", [30, 450])
def test_capacity_is_bought_from_any_start(scenarios, start):
    """With no hours on any machine, buying one machine alone gains nothing."""
    data = instance(scenarios, scenarios)
    record = solve(model(*data, start)).adc
    assert record.status == "optimal"
    assert record.objective == pytest.approx(extensive_form(*data))


def test_a_cvar_of_many_scenarios_leaves_its_start():
    """Few of the scenarios get a cut in each step, so the CVaR needs cuts of its own."""
    data = instance(2000, 1)
    record = solve(model(*data, level=0.8), iteration_limit=200).adc
    assert record.status == "optimal"
    assert record.objective == pytest.approx(extensive_cvar(*data, 0.8))
