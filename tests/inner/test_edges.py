"""At the edge of an inner problem's domain, and on its sides."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from pyomo_adc.inner.domain import Domain
from pyomo_adc.inner.stack import Stack
from tests.inner.disguises import evaluate
from tests.support import scalar, solved

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as in a solve


def capacity(origin=0.0):
    """`min -y` subject to `y <= 99`, `y <= 15 (1 + origin - x)` and `0 <= y <= 3`."""
    data = {
        "c": [-1],
        "C": [[0]],
        "R": np.zeros((0, 1)),
        "A": [[0], [15]],
        "B": [[1], [1]],
        "lo": [-np.inf, -np.inf],
        "hi": [99, 15 * (1 + origin)],
        "lower": [0],
        "upper": [3],
    }
    arrays = {name: np.array(values, dtype=float)[None] for name, values in data.items()}
    return Stack(
        ["f"], np.zeros((1, 1), dtype=np.intp), leeway=np.zeros(arrays["lo"].shape), **arrays
    )


#: The origin of `x`, how far `x` is past the edge of the domain, and the value there.
EDGE = [(0, 1e-9, 0), (0, 5e-7, 0), (0, 1e-4, np.inf), (1e6, 1e-3, 0), (1e6, 0.1, np.inf)]


@pytest.mark.parametrize(("origin", "miss", "value"), EDGE)
def test_a_point_outside_gives_its_cut(origin, miss, value):
    point = np.array([origin + 1 + miss])
    totals = evaluate(capacity(origin), point)
    assert totals.values[0] == value
    domain = Domain()
    for _ in range(2):
        domain.learn(totals.cuts, point)
    (row,) = domain.rows
    assert row(np.array([origin + 1.0])) == 0
    assert row(point) > 0
    assert domain.names == ["f"]
    assert domain.sources[0].rows == (1,)


@pytest.mark.parametrize(("origin", "miss", "value"), EDGE)
def test_pyomo_agrees(origin, miss, value):
    m = scalar(None, origin + 1 + miss)
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(bounds=(0, None))
    m.f.row = pyo.Constraint(expr=m.f.y <= 15 * (1 + origin - m.x))
    m.f.cost = pyo.Objective(expr=m.f.y, sense=pyo.maximize)
    assert pyo.value(m.f.expr) == -value


@pytest.mark.parametrize(("x", "value"), [(1 - 1e-9, 0), (1 - 1e-4, -np.inf)])
def test_the_edge_of_boundedness(x, value):
    m = scalar(None, x)
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(bounds=(0, None))
    m.f.cost = pyo.Objective(expr=(m.x - 1) * m.f.y)
    assert pyo.value(m.f.expr) == value


def test_rounding_gives_no_cut():
    totals = evaluate(capacity(), [np.nextafter(1, 2)])
    assert totals.values[0] == 0
    assert not totals.cuts


@pytest.mark.parametrize(
    ("x", "blur", "row", "lower", "upper"),
    [
        (0.9, 0, True, False, False),
        (0.8, 0, True, False, True),
        (0.8 - 1e-10, 0, False, False, True),
        (0.8 - 1e-10, 1e-9, True, False, True),
        (1 - 1e-10, 0, True, False, False),
        (1 - 1e-10, 1e-9, True, True, False),
    ],
)
def test_active_sides(x, blur, row, lower, upper):
    stack = capacity()
    active = stack.active(evaluate(stack, [x]).optima, np.array([blur]) if blur else None)
    assert [mask[0].tolist() for mask in active] == [[False] * 2, [False, row], [lower], [upper]]


def two_blocks(declare, data, price):
    """Minimise `price * x` plus the mean of two blocks, each from `declare(b, x, *data[s])`."""
    m = scalar(None, None, (0, 1))
    m.f = adc.OptimalValue(range(2), rule=lambda b, s: declare(b, m.x, *data[s]))
    m.cost = pyo.Objective(expr=price * m.x + (m.f[0].expr + m.f[1].expr) / 2)
    return m


def test_blocks_whose_variables_have_unlike_units():
    def declare(b, x, k):
        b.y = pyo.Var(bounds=(0, 10 / k))
        b.row = pyo.Constraint(expr=k * b.y + x >= 4)
        b.cost = pyo.Objective(expr=2 * k * b.y)

    assert solved(two_blocks(declare, [[1e6], [1e-6]], 2)) == pytest.approx(8)


def test_blocks_whose_rows_have_unlike_units():
    def declare(b, x, a, c):
        b.y = pyo.Var(range(2), bounds=(0, 10))
        b.total = pyo.Constraint(expr=a * (b.y[0] + b.y[1]) >= 3 * a)
        b.least = pyo.Constraint(expr=1e5 * b.y[1] >= 1e5 * c)
        b.cost = pyo.Objective(expr=3 * b.y[0] + 4 * b.y[1])

    assert solved(two_blocks(declare, [[1e-6, 2], [1e6, 8]], 3)) == pytest.approx(21.5)


@pytest.mark.parametrize("balances", [1, 2])
@pytest.mark.parametrize("tolled", [0, 1])
def test_a_redundant_equality_hides_no_tie(tolled, balances):
    """At x = 1 two routes tie, and the shortest length falls away on one side only."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2), initialize=1)
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(range(2), bounds=(0, None))
    m.f.balance = pyo.Constraint(range(balances), rule=lambda f, _: sum(f.y.values()) == 1)
    m.f.cost = pyo.Objective(expr=sum(m.f.y.values()) + (m.x - 1) * m.f.y[tolled])
    m.cost = pyo.Objective(expr=m.f.expr + (m.x - 1) ** 2)
    assert solved(m, effort=0) == pytest.approx(0.75)
