"""Data as people hold it gives the value that clean data gives."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import sparse, stats

import pyomo_adc as adc
from tests.support import solved

TABLE = np.random.default_rng(0).integers(-9, 9, (12, 3))
POINT = np.array([0.2, -1.0, 3.0])
FRAME = pd.DataFrame(TABLE, columns=list("abc"), index=[f"day {i}" for i in range(12)])
QUANTILE = np.sort(TABLE @ POINT)[8]


def model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list("abc"), initialize=dict(zip("abc", POINT, strict=True)))
    return m


@pytest.mark.parametrize(
    "table",
    [
        TABLE.tolist(),
        np.asfortranarray(TABLE, np.float32),
        TABLE.astype(np.int8),
        sparse.coo_matrix(TABLE),
        FRAME[list("cab")].sample(frac=1, random_state=0),
        FRAME.astype("Int64"),
        FRAME.astype(object),
        FRAME[list("cab")].to_dict("index"),
        FRAME.stack().to_dict(),
    ],
    ids=lambda table: type(table).__name__,
)
@pytest.mark.parametrize("listed", [False, True])
def test_forms_of_coefficients(table, listed):
    m = model()
    distribution = adc.Sampled(table, list(m.x.values()) if listed else m.x)
    m.risk = adc.ValueAtRisk(loss=distribution, level=0.75, probabilities=[0.083] * 12)
    assert pyo.value(m.risk.expr) == pytest.approx(QUANTILE)


def test_arrays_are_copied():
    m = model()
    table = TABLE.astype(float)
    m.risk = adc.ValueAtRisk(loss=adc.Sampled(table, m.x), level=0.75)
    table[:] = 0
    assert pyo.value(m.risk.expr) == pytest.approx(QUANTILE)


def test_constants_and_probabilities_follow_their_labels():
    m = model()
    shuffled = FRAME.index[::-1]
    constants = pd.Series(np.arange(12.0), FRAME.index)
    chances = pd.Series([0.89] + [0.01] * 11, FRAME.index)
    distribution = adc.Sampled(FRAME, m.x, constants[shuffled])
    m.risk = adc.ValueAtRisk(loss=distribution, level=0.5, probabilities=chances[shuffled])
    losses = FRAME @ POINT + constants
    assert pyo.value(m.risk.expr) == pytest.approx(losses.iloc[0])
    assert set(m.risk.beyond()) == set(losses.index[losses > losses.iloc[0]])


def test_affine_variables_and_constant():
    m = model()
    m.x["b"].setlb(-1)
    m.x["a"].fix()
    m.x["c"].fix()
    distribution = adc.Sampled(TABLE, [2 * m.x["a"] + 1, 4, m.x["c"]], constant=3 * m.x["b"])
    m.risk = adc.ValueAtRisk(loss=distribution, level=0.75)
    m.cost = pyo.Objective(expr=m.risk.expr)
    assert solved(m) == pytest.approx(np.sort(TABLE @ [1.4, 4, 3])[8] - 3)


def test_indexed_terms_take_rules_and_dicts():
    m = model()
    m.loss = pyo.Expression(range(12), rule=lambda m, s: TABLE[s] @ list(m.x.values()))

    @m.ValueAtRisk(["low", "high"], level={"low": 0.25, "high": 0.75})
    def risk(m, which):
        return m.loss

    assert pyo.value(m.risk["high"].expr) == pytest.approx(QUANTILE)
    assert pyo.value(m.risk["low"].expr) == pytest.approx(np.sort(TABLE @ POINT)[2])


def test_labelled_normal_distribution():
    m = model()
    mixed = FRAME[list("cab")]
    distribution = adc.Normal(mixed.mean(), FRAME[list("bca")].cov(), m.x)
    m.var, m.cvar = (
        kind(gain=distribution, level=0.9) for kind in (adc.ValueAtRisk, adc.ConditionalValueAtRisk)
    )
    gains = stats.norm((TABLE @ POINT).mean(), (TABLE @ POINT).std(ddof=1))
    assert pyo.value(m.var.expr) == pytest.approx(gains.ppf(0.1))
    assert pyo.value(m.cvar.expr) == pytest.approx(
        gains.expect(ub=gains.ppf(0.1), conditional=True)
    )


@pytest.mark.parametrize(
    ("loss", "probabilities"),
    [
        ({1: 20, 0: 10}, [0.9, 0.1]),
        ([10, 20], {1: 0.1, 0: 0.9}),
        ({"b": 20, "a": 10}, {"a": 0.9, "b": 0.1}),
    ],
)
def test_lists_and_dicts_are_matched_by_key(loss, probabilities):
    m = model()
    m.risk = adc.ValueAtRisk(loss=loss, level=0.8, probabilities=probabilities)
    assert pyo.value(m.risk.expr) == 10
