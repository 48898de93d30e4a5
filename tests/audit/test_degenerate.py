"""Points where far more pieces meet than could be tested one by one."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from pyomo_adc.audit import stationarity
from pyomo_adc.graph.kinks import OneOf
from tests.audit.points import UNITS, At, in_any_units

COUNT = 24  # kinks, so about 16 million pieces


def kinks(strengths, prices=(1.0,) * COUNT):
    """`sum p_i (|x_i| + |y_i| - s_i |x_i + y_i|)`, which has descent exactly if some `s_i > 1`."""

    def cost(*v):
        terms = zip(v[::2], v[1::2], strengths, prices, strict=True)
        return sum(p * (abs(x) + abs(y) - s * abs(x + y)) for x, y, s, p in terms)

    return cost


@in_any_units
@pytest.mark.parametrize("strength", [0.9, 1.0, 1.001])
def test_one_concave_kink_among_many(strength, units):
    strengths = np.full(COUNT, 0.5)
    strengths[17] = strength
    at = At([0] * 2 * COUNT, units, kinks(strengths.tolist()))
    assert at.is_stationary() == (strength <= 1)


@in_any_units
@pytest.mark.parametrize("strength", [0.9, 1.1])
def test_costly_kinks_hide_no_cheap_one(strength, units):
    strengths = np.full(COUNT, 0.5)
    strengths[5] = strength
    prices = np.logspace(0, 12, COUNT)
    prices[5] = 1e-6
    at = At([0] * 2 * COUNT, units, kinks(strengths.tolist(), prices.tolist()))
    assert at.is_stationary() == (strength <= 1)


@in_any_units
def test_descent_below_a_solvers_tolerance_is_found_among_few_pieces(units):
    """The first piece is stationary, and the slope on the other is -1e-9."""
    for side in (1, -1):

        def cost(x, y, side=side):
            return abs(x) + abs(y) - abs(x + y) + 1e-9 * side * x

        assert not At([0, 0], units, cost).is_stationary()


@in_any_units
@pytest.mark.parametrize("slope", [0.1, -0.1])
def test_many_doubly_active_pairs(slope, units):
    """With `0 <= x`, `0 <= y`, `min(x, y) = 0` and `z <= 4x`, `z <= 4y`, the variable `z` cannot
    rise, though no multipliers show that for both branches. So only the last slope can gain."""
    pairs = range(0, 3 * COUNT, 3)
    rows = [lambda *v, i=i: adc.minimum(v[i], v[i + 1]) for i in pairs]
    rows += [lambda *v, i=i, j=j: v[i + 2] - 4 * v[i + j] for i in pairs for j in (0, 1)]

    def cost(*v):
        return sum(v[i] + v[i + 1] - v[i + 2] for i in pairs) + (slope - 1) * v[-2]

    at = At([0] * 3 * COUNT, units, cost, rows, bounds=[(0, 1)] * 3 * COUNT)
    assert at.is_stationary() == (slope > 0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("level", [0.4, 0.6, 0.8])
def test_a_quantile_of_many_tied_scenarios(level, seed):
    """In the plane, the losses change sign only at right angles to a scenario."""
    slopes = np.random.default_rng(seed).normal(size=(40, 2))
    edges = np.sort(np.arctan2(*np.vstack([slopes, -slopes]).T) * -1)
    between = (edges + np.append(edges[1:], edges[0] + 2 * np.pi)) / 2
    losses = slopes @ [np.cos(between), np.sin(between)]
    has_descent = (np.quantile(losses, level, axis=0, method="inverted_cdf") < 0).any()

    def terms(m, x, y):
        m.f = adc.ValueAtRisk(loss=[a * x + b * y for a, b in slopes.tolist()], level=level)
        return [m.f.expr]

    at = At([0, 0], UNITS["mixed"], lambda x, y, f: f, terms=terms)
    assert at.is_stationary() != has_descent


@in_any_units
@pytest.mark.parametrize("weight", [0.9, 1.1])
@pytest.mark.parametrize("is_split", [False, True])
def test_many_degenerate_inner_problems(is_split, weight, units):
    """Each value is `max(x, y)`, which `|x| + |y|` outweighs up to a weight of 1. A split equality
    makes its dual solutions unbounded."""

    def terms(m, *v):
        m.f = adc.OptimalValue(range(COUNT // 2))
        for f, x, y in zip(m.f.values(), v[::2], v[1::2], strict=True):
            f.t, f.u = pyo.Var(), pyo.Var()
            copy = [f.u <= f.t, 2 * f.u >= 2 * f.t] if is_split else [f.u == f.t]
            f.rows = pyo.ConstraintList(rule=[f.t >= x, f.t >= y, *copy])
            f.cost = pyo.Objective(expr=f.u)
        return [f.expr for f in m.f.values()]

    def cost(*v):
        return sum(map(abs, v[:COUNT])) - 0.5 * sum(v[COUNT:-1]) - weight * v[-1]

    assert At([0] * COUNT, units, cost, terms=terms).is_stationary() == (weight < 1)


def test_a_search_that_is_cut_short_proves_nothing(monkeypatch):
    monkeypatch.setattr(stationarity, "MOST_ROUNDS", 1)
    verdict = At([0] * 2 * COUNT, UNITS["plain"], kinks([0.5] * COUNT)).verdict()
    assert not verdict.stationary and verdict.failure is None


def test_a_solution_that_is_no_piece_is_ruled_out(monkeypatch):
    """Without the rows of its choices, the MILP may assume nothing at all."""
    monkeypatch.setattr(OneOf, "require", lambda *arguments: None)
    for strength in (0.9, 1.1):
        at = At([0] * 4, UNITS["plain"], kinks([0.5, strength], [1.0, 1.0]))
        assert at.is_stationary() == (strength < 1)
