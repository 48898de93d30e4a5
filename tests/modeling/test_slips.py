"""The slips that newcomers make get a message with the fix."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=1)
    m.losses = pyo.Expression(range(3), rule=lambda m, s: s - m.x)
    m.risk = adc.ValueAtRisk(loss=m.losses, level=0.5)
    return m


@pytest.mark.parametrize(
    "data",
    [
        lambda m: [m.x, 2 * m.x],
        lambda m: np.array([m.x - 1, m.x - 2]),
        lambda m: [m.x <= 1, m.x <= 2],
        lambda m: m.losses,
        lambda m: m.x <= 1,
        lambda m: adc.Sampled([[1.0], [2.0]], [m.x]),
    ],
)
def test_data_given_by_position(m, data):
    with pytest.raises(adc.ModelError, match="by keyword, as in `loss="):
        adc.Probability(data(m))
    with pytest.raises(adc.ModelError, match="by keyword, as in `loss="):
        adc.ValueAtRisk(data(m), level=0.9)


@pytest.mark.parametrize(
    "use",
    [
        lambda m: m.risk <= 5,
        lambda m: m.risk >= m.x,
        lambda m: m.x + m.risk,
        lambda m: 2 * m.risk,
        lambda m: -m.risk,
        lambda m: sum([m.risk]),
    ],
)
def test_a_term_without_its_expr(m, use):
    with pytest.raises(adc.ModelError, match=r"Write `risk\.expr`"):
        use(m)


@pytest.mark.parametrize("event", [lambda m: m.x <= 1, lambda m: [m.x <= 1, m.x >= 2]])
def test_a_condition_as_a_loss(m, event):
    with pytest.raises(adc.ModelError, match="give the loss `a - b`"):
        m.chance = adc.Probability(loss=event(m))


def test_a_term_indexed_by_scenario(m):
    with pytest.raises(adc.ModelError, match="do not index it by scenario"):
        m.chance = adc.Probability(range(3), loss=lambda m, s: m.losses[s])
    m.chance = adc.Probability(range(3), loss=m.losses)
    with pytest.raises(AttributeError, match=r"`chance\[index\]\.expr`"):
        m.chance.expr  # noqa: B018
