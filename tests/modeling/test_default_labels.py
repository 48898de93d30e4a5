"""A RangeIndex is matched by label beside the same integers, and by position beside others."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_adc as adc

TABLE = np.array([[1.0, 20.0, 300.0], [2.0, 10.0, 100.0], [4.0, 40.0, 200.0]])
COV = np.array([[4.0, 1.0, 0.0], [1.0, 9.0, 2.0], [0.0, 2.0, 25.0]])
POINT = np.array([1.0, 2.0, 5.0])
MIXED = [2, 0, 1]
# The index of a Var, and the column of the data that each of its members takes.
indices = pytest.mark.parametrize(
    ("index", "columns"),
    [(MIXED, MIXED), ([3, 1, 2], [0, 1, 2]), (["c", "a", "b"], [0, 1, 2])],
)


def model(index=(0, 1, 2), columns=(0, 1, 2)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(index, initialize=dict(zip(index, POINT[list(columns)], strict=True)))
    return m


def risk(m, loss, level=1, **arguments):
    m.risk = adc.ValueAtRisk(loss=loss, level=level, **arguments)
    return pyo.value(m.risk.expr)


def normal_quantile():
    return stats.norm(TABLE[0] @ POINT, np.sqrt(POINT @ COV @ POINT)).ppf(0.9)


@indices
@pytest.mark.parametrize("listed", [False, True])
def test_columns(index, columns, listed):
    m = model(index, columns)
    loss = adc.Sampled(pd.DataFrame(TABLE), list(m.x.values()) if listed else m.x)
    assert risk(m, loss) == max(TABLE @ POINT)


def test_an_array_has_no_labels():
    m = model(MIXED)
    assert risk(m, adc.Sampled(TABLE, m.x)) == max(TABLE @ POINT)


def test_a_series_of_expressions_as_variables():
    m = model()
    variables = pd.Series([2 * x for x in m.x.values()])
    assert risk(m, adc.Sampled(pd.DataFrame(TABLE)[MIXED], variables)) == 2 * max(TABLE @ POINT)


def test_a_series_of_members_keeps_their_labels():
    m = model(list("abc"))
    table = pd.DataFrame(TABLE, columns=list("abc"))[list("cab")]
    assert risk(m, adc.Sampled(table, pd.Series(list(m.x.values())))) == max(TABLE @ POINT)


@pytest.mark.parametrize("mixed", ["table", "constant", "probabilities", "floor"])
def test_scenarios(mixed):
    given = {
        "table": pd.DataFrame(TABLE),
        "constant": pd.Series([1.0, 2.0, 3.0]),
        "probabilities": pd.Series([0.1, 0.8, 0.1]),
        "floor": pd.DataFrame([0.0, 0.0, 5000.0]),
    }
    given[mixed] = given[mixed].loc[MIXED]
    m = model()
    first = adc.Sampled(given["table"], m.x, given["constant"])
    loss = adc.maximum(first, adc.Sampled(given["floor"], [1]))
    assert risk(m, loss, 0.5, probabilities=given["probabilities"]) == TABLE[1] @ POINT + 2
    assert m.risk.beyond() == [2, 0]


def test_scenarios_take_other_labels_by_position():
    m = model()
    loss = adc.Sampled(pd.DataFrame(TABLE), m.x, pd.Series([1, 2, 3], list("uvw")))
    chances = {"w": 0.1, "u": 0.1, "v": 0.8}
    assert risk(m, loss, 0.5, probabilities=chances) == TABLE[1] @ POINT + 2
    assert m.risk.beyond() == ["u", "w"]


@indices
def test_normal(index, columns):
    m = model(index, columns)
    loss = adc.Normal(pd.Series(TABLE[0]), pd.DataFrame(COV), m.x)
    assert risk(m, loss, 0.9) == pytest.approx(normal_quantile())


@pytest.mark.parametrize(
    "cov",
    [
        pd.DataFrame(COV).loc[MIXED, MIXED],
        pd.DataFrame(COV)[MIXED],
        pd.DataFrame(COV, list("abc"), list("abc"))[list("cab")],
    ],
)
def test_normal_of_unlabelled_variables(cov):
    loss = adc.Normal(pd.Series(TABLE[0]), cov, POINT.tolist())
    assert risk(model(), loss, 0.9) == pytest.approx(normal_quantile())


@indices
def test_stacked(index, columns):
    m = model(index, columns)
    costs = adc.Stacked(m.x, np.zeros(3), outer_cost=pd.DataFrame(TABLE), lower=1, upper=2)
    m.f = adc.OptimalValue(stacked=costs)
    assert pyo.value(m.f.expr) == pytest.approx(sum(TABLE @ POINT))


@indices
def test_link(index, columns):
    inner = pyo.ConcreteModel()
    inner.given = pyo.Var(index)
    inner.y = pyo.Var()
    inner.floor = pyo.Constraint(expr=inner.y >= inner.given[index[0]])
    inner.cost = pyo.Objective(expr=inner.y)
    m = model()
    m.f = adc.OptimalValue(rule=lambda b: inner, link={"given": pd.Series(list(m.x.values()))})
    assert pyo.value(m.f.expr) == pytest.approx(POINT[columns[0]])
