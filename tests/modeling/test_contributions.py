"""`contributions`, against NumPy, closed forms and finite differences."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import sparse, stats

import pyomo_adc as adc

HELD = np.array([1.0, 2.0, -0.5])
MEAN = np.array([0.1, -0.2, 0.3])
COV = np.array([[1, 0.3, 0.5], [0.3, 2, 0.4], [0.5, 0.4, 1.5]])
DRAWS = np.random.default_rng(0).multivariate_normal(MEAN, COV, 40_000)
KINDS = [adc.ValueAtRisk, adc.ConditionalValueAtRisk]


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list("abc"), initialize=dict(zip("abc", HELD, strict=True)))
    m.t = pyo.Var(initialize=4)
    return m


def parts(term):
    return np.array(list(term.contributions().values()))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("side", "sign"), [("loss", 1), ("gain", -1)])
def test_a_normal_and_its_sample_follow_eulers_rule(m, kind, side, sign):
    z = stats.norm.ppf(0.95)
    factor = sign * (z if kind is adc.ValueAtRisk else stats.norm.pdf(z) / 0.05)
    steps = HELD * (1 + 1e-7 * np.vstack([np.zeros(3), np.eye(3)]))
    risks = np.array([x @ MEAN + factor * np.sqrt(x @ COV @ x) for x in steps])
    expected = (risks[1:] - risks[0]) / 1e-7
    m.normal = kind(level=0.95, **{side: adc.Normal(MEAN, COV, m.x, 7)})
    m.sampled = kind(level=0.95, **{side: adc.Sampled(DRAWS, m.x, 7)})
    assert parts(m.normal) == pytest.approx(expected, abs=1e-5)
    assert parts(m.sampled) == pytest.approx(expected, abs=0.1)
    for term in (m.normal, m.sampled):
        assert list(term.contributions()) == ["a", "b", "c"]
        assert parts(term).sum() == pytest.approx(pyo.value(term.expr) - 7)


def test_a_cvar_is_the_mean_in_the_tail(m):
    frame = pd.DataFrame(DRAWS[:100], columns=list("abc"))
    worst = np.argsort(DRAWS[:100] @ HELD)[90:]
    for loss in (
        adc.Sampled(frame[["c", "a", "b"]], m.x),
        adc.Sampled(sparse.csr_array(DRAWS[:100]), m.x),
        [sum(row[key] * m.x[key] for key in m.x) for _, row in frame.iterrows()],
    ):
        m.del_component("tail")
        m.tail = adc.ConditionalValueAtRisk(loss=loss, level=0.9)
        assert parts(m.tail) == pytest.approx(DRAWS[worst].mean(axis=0) * HELD)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("level", [0.01, 0.5, 0.9, 1])
@pytest.mark.parametrize("count", [1, 5, 200])
def test_the_parts_add_up_and_a_sure_one_is_exact(m, kind, level, count):
    weights = np.arange(1, count + 1) / (count * (count + 1) / 2)
    loss = adc.Sampled(DRAWS[:count], m.x) - m.t
    m.risk = kind(loss=loss, level=level, probabilities=weights)
    found = m.risk.contributions()
    assert list(found) == ["x[a]", "x[b]", "x[c]", "t"]
    assert found["t"] == pytest.approx(-4)
    assert sum(found.values()) == pytest.approx(pyo.value(m.risk.expr))


@pytest.mark.parametrize("kind", KINDS)
def test_ties_hedges_and_no_variables(m, kind):
    m.x.set_values({"a": 1, "b": 1, "c": 0})
    m.risk = kind(loss=adc.Sampled([[4, 0, 1], [0, 4, 1], [0, 0, 1]], m.x), level=0.9)
    assert parts(m.risk) == pytest.approx([2, 2, 0])
    m.risk.loss = adc.Sampled(np.outer(DRAWS[:50, 0], [1, -1, 1]), m.x)
    assert parts(m.risk).sum() == pytest.approx(0)
    m.risk.loss = [1, 2, 3]
    assert m.risk.contributions() == {}


def test_fixed_variables(m):
    m.risk = adc.ValueAtRisk(loss=adc.Sampled(DRAWS[:100], m.x), level=0.9)
    free = parts(m.risk)
    m.x["a"].fix()
    assert parts(m.risk) == pytest.approx(free)
    assert m.x["a"].fixed
    m.x["a"].unfix()
    m.t.fix()
    m.risk.loss = adc.Sampled(DRAWS[:100], [m.t * x for x in m.x.values()])
    assert parts(m.risk) == pytest.approx(4 * free)


@pytest.mark.parametrize("is_fixed", [False, True])
@pytest.mark.parametrize(
    "loss",
    [
        lambda m: abs(adc.Sampled(DRAWS[:9], m.x)),
        lambda m: adc.Sampled([1, 2], m.t**2),
        lambda m: adc.Normal(0, 1, m.t * m.x["a"]),
        lambda m: [m.t, pyo.exp(m.t)],
        lambda m: m.second,
    ],
)
def test_a_nonlinear_loss_is_refused(m, loss, is_fixed):
    m.second = adc.OptimalValue(stacked=adc.Stacked([m.t], [0], outer_cost=[[1]], lower=1))
    m.risk = adc.ValueAtRisk(loss=loss, level=0.5)
    if is_fixed:
        m.fix_all_vars()
    with pytest.raises(adc.ModelError, match="'risk' is not linear"):
        m.risk.contributions()


def test_other_refusals(m):
    m.many = adc.ValueAtRisk([1], loss=adc.Sampled([1, 2], m.t), level=1)
    assert m.many[1].contributions() == {"t": 8}
    with pytest.raises(adc.ModelError, match=r"many\[index\]"):
        m.many.contributions()
    m.t.value = None
    with pytest.raises(adc.ModelError, match="'t'"):
        m.many[1].contributions()
