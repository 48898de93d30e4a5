"""Levels and probabilities in single or half precision give the quantile that was meant."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from pyomo_adc.modeling.precision import intended_level
from pyomo_adc.modeling.scenario_probabilities import checked_probabilities
from tests.support import solved

narrow = pytest.mark.parametrize("kind", [np.float32, np.float16])


def quantile(count, **arguments):
    """The VaR of the losses 1, ..., `count`."""
    m = pyo.ConcreteModel()
    m.risk = adc.ValueAtRisk(loss=list(range(1, count + 1)), **arguments)
    return pyo.value(m.risk.expr)


@narrow
def test_a_solve(kind):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 100))
    m.risk = adc.ValueAtRisk(loss=[d - m.x for d in range(1, 101)], level=kind(0.8))
    m.served = pyo.Constraint(expr=m.risk.expr <= 0)
    m.cost = pyo.Objective(expr=m.x)
    assert solved(m) == pytest.approx(80)


@narrow
def test_usual_levels(kind):
    levels = [percent / 100 for percent in range(1, 101)] + [0.975, 0.995, 0.999, 2 / 3, 5 / 6]
    assert [intended_level(kind(level)) for level in levels] == levels


def test_single_precision_is_seen_after_it_was_widened():
    levels = [days / 252 for days in range(200, 252)] + [0.8, 0.9973, 0.99999]
    assert [intended_level(level) for level in np.float32(levels).tolist()] == levels
    assert intended_level(1 - float(np.float32(0.01))) == 0.99


def test_doubles_are_left_alone():
    levels = [*np.random.default_rng(0).random(200), *np.arange(1, 4096, 7) / 4096, 0.80000001]
    assert [intended_level(level) for level in levels] == levels
    assert quantile(100, level=0.80000001) == 81


@narrow
@pytest.mark.parametrize(
    "holder",
    [
        lambda m, levels: dict(enumerate(levels)),
        lambda m, levels: pd.Series(levels),
        lambda m, levels: lambda m, at: levels[at],
        lambda m, levels: lambda m, at: np.array(levels[at]),
        lambda m, levels: m.mutable,
        lambda m, levels: m.constant,
    ],
    ids=["dict", "Series", "array", "array of no axis", "mutable Param", "Param"],
)
def test_levels_however_they_are_held(holder, kind):
    levels = np.array([0.8, 0.95, 0.99], kind)
    m = pyo.ConcreteModel()
    m.mutable = pyo.Param(range(3), initialize=dict(enumerate(levels)), mutable=True)
    m.constant = pyo.Param(range(3), initialize=dict(enumerate(levels)))
    m.risk = adc.ValueAtRisk(range(3), loss=list(range(1, 101)), level=holder(m, levels))
    assert [pyo.value(term.expr) for term in m.risk.values()] == [80, 95, 99]


@narrow
@pytest.mark.parametrize("holder", [np.asarray, pd.Series, list, lambda p: dict(enumerate(p))])
@pytest.mark.parametrize(
    "counts", [[7, 3], [6, 4], [1] * 10, [1, 0, 2], [5, 15, 35, 45], [1] * 3001, [1, 2, 4]]
)
def test_probabilities_meet_the_level_where_they_should(counts, holder, kind):
    exact = np.array(counts) / sum(counts)
    given = holder(exact.astype(kind))
    assert checked_probabilities(given, None, len(counts), "p") == pytest.approx(exact, abs=1e-15)
    assert quantile(len(counts), level=exact[0], probabilities=given) == 1


def test_many_uneven_probabilities_in_single_precision():
    counts = np.random.default_rng(0).integers(1, 50, 5000)
    exact = counts / counts.sum()
    given = exact.astype(np.float32).tolist()
    assert checked_probabilities(given, None, len(given), "p").tolist() == exact.tolist()


@narrow
def test_arbitrary_probabilities_are_accepted_and_wrong_ones_are_not(kind):
    exact = np.random.default_rng(0).dirichlet(np.full(50, 5))
    found = checked_probabilities(exact.astype(kind), None, 50, "p")
    assert found == pytest.approx(exact, rel=2 * float(np.finfo(kind).eps))
    assert found.sum() == pytest.approx(1, abs=1e-14)
    with pytest.raises(adc.ModelError, match="sum to"):
        checked_probabilities(kind([0.3, 0.3, 0.3]), None, 3, "p")


def test_exact_binary_probabilities_are_left_alone():
    for count in range(1, 1024, 3):
        exact = [count / 1024, 1 - count / 1024]
        assert checked_probabilities(exact, None, 2, "p").tolist() == exact
