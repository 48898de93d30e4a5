"""Inner problems at given inputs: those whose matrices the inputs change, and envelopes."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import linprog, minimize_scalar

import pyomo_adc as adc
from pyomo_adc.modeling.inner_reader import InnerReader
from pyomo_adc.nonlinear import solving
from pyomo_adc.nonlinear.proofs import with_envelope
from pyomo_adc.reading.reader import Reader
from pyomo_adc.watch import Watch
from tests.support import solve

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as in a solve


def model(declare, outer=1, inner=1, bounds=(None, None), **keywords):
    """A model with one block `f`, whose cost and constraints `declare(x, y)` returns."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(outer), bounds=(0, 4), initialize=1)
    m.f = adc.OptimalValue(**keywords)
    m.f.y = pyo.Var(range(inner), bounds=bounds)
    cost, rows = declare(np.array(list(m.x.values())), np.array(list(m.f.y.values())))
    m.f.cost = pyo.Objective(expr=cost)
    m.f.rows = pyo.Constraint(range(len(rows)), rule=lambda _, at: rows[at])
    return m


def read(m):
    """The block's problem, in which `x[k]` has the slot `k`."""
    reader = Reader()
    for variable in m.x.values():
        reader.slot(variable)
    return InnerReader(m.f, reader).read().data


@pytest.mark.parametrize("unit", [1e-8, 1, 1e9])
@pytest.mark.parametrize("rows", [5, 70])
def test_an_lp_with_inputs_in_its_matrix(rows, unit, monkeypatch):
    monkeypatch.delattr(solving, "frozen")  # the general solver's first step
    random = np.random.default_rng(rows)
    fixed, moving = random.normal(size=(2, rows, 6))
    cost, room = random.normal(size=6), random.uniform(1, 2, rows)

    def declare(x, y):
        sums = [fixed[i] @ y + pyo.sqrt(x[i % 3]) * (moving[i] @ y) for i in range(rows)]
        limits = [unit * total <= unit * side for total, side in zip(sums, room, strict=True)]
        return unit * (cost @ y + x[0] * y[0] + x[1]), limits

    problem = read(model(declare, 3, 6, (-2, 2)))
    x = np.ones(3)
    for step in range(8):
        x[step % 3] = random.uniform(0, 4) * (step != 4)
        matrix = fixed + np.sqrt(np.resize(x, rows))[:, None] * moving
        expected = linprog(cost + x[0] * np.eye(6)[0], matrix, room, bounds=(-2, 2))
        found = solving.solved(problem, dict(enumerate(x.tolist())), Watch())
        assert found.value / unit == approx(expected.fun + x[1], abs=1e-9)
        assert found.multipliers[:rows] == approx(-expected.ineqlin.marginals, abs=1e-8)
        held = expected.lower.marginals + expected.upper.marginals
        assert found.multipliers[rows:] / unit == approx(-held, abs=1e-8)


def test_a_qp_with_inputs_in_its_hessian(monkeypatch):
    monkeypatch.delattr(solving, "frozen")
    random = np.random.default_rng(0)
    table, targets = random.normal(size=(9, 4)), random.normal(size=9)
    problem = read(model(lambda x, y: (sum((table @ y - targets) ** 2) + x[0] * (y @ y), []), 1, 4))
    for weight in (0.0, 0.3, 4.0):
        y = np.linalg.solve(table.T @ table + weight * np.eye(4), table.T @ targets)
        found = solving.solved(problem, {0: weight}, Watch())
        assert found.y == approx(y)
        assert found.value == approx(sum((table @ y - targets) ** 2) + weight * y @ y)


@pytest.mark.parametrize(("x", "value"), [(0.5, np.inf), (1 - 1e-9, 1), (2, 0.5), (0, np.inf)])
def test_the_edge_of_a_moving_matrix(x, value):
    problem = read(model(lambda x, y: (y[0], [x[0] * y[0] >= 1]), bounds=(0, 1)))
    assert solving.solved(problem, {0: x}, Watch()).value == approx(value)


@pytest.mark.parametrize("gamma", [0, 1e-3, 0.5])
@pytest.mark.parametrize("price", [0, 1])
def test_an_envelope_and_its_slope(price, gamma):
    """The value is `exp(z) - price * x * z`, where the rows see `z` and the cost sees `x`."""
    m = model(lambda x, y: (pyo.exp(y[0]) - (x[0] * y[0] if price else 0), [y[0] >= x[0]]))
    shard = with_envelope(read(m), {0: (0, 4)}, Watch()).shard(np.zeros(1, int), np.ones(1))

    def expected(x):
        def cost(z):
            return np.exp(z) - price * x * z + (z - x) ** 2 / (8 * gamma)

        return minimize_scalar(cost).fun if gamma else np.exp(x) - price * x**2

    totals = shard(np.array([2.0]), np.array([2.0]), np.array([gamma]), True)
    assert totals.values[0] == approx(expected(2.0), abs=1e-7)
    assert totals.gradient[0] == approx((expected(2.0001) - expected(1.9999)) / 2e-4, abs=1e-4)


def test_the_cut_of_a_nonlinear_domain():
    m = model(lambda x, y: (y[0], [pyo.exp(y[0]) <= 2, y[0] >= x[0]]))
    shard = with_envelope(read(m), {0: (0, 4)}, Watch()).shard(np.zeros(1, int), np.ones(1))
    totals = shard(np.array([3.0]), np.ones(1), np.zeros(1), True)
    (cut,) = totals.cuts
    assert totals.values[0] == np.inf
    assert -cut.constant / cut.slopes[0] == approx(np.log(2), abs=1e-6)


@pytest.mark.parametrize("expose", [False, True])
def test_a_block_is_read_once_for_its_values_and_duals(expose, monkeypatch):
    m = model(lambda x, y: (y[0], [(1 + x[0]) * y[0] >= 4]), expose=expose)
    m.cost = pyo.Objective(expr=(m.f.y[0] if expose else m.f.expr) + m.x[0] / 4)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    readings = []
    original = InnerReader.read
    monkeypatch.setattr(InnerReader, "read", lambda self: readings.append(1) or original(self))
    solve(m)
    found = m.x[0].value, m.f.y[0].value, m.dual[m.f.rows[0]]
    assert found == approx((3, 1, 0.25), abs=1e-4)
    assert len(readings) == 1
