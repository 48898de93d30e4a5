"""Points whose first-order conditions are worked out by hand, and near misses beside them."""

import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from pyomo_adc.audit import balance
from tests.audit.points import At, in_any_units

pytestmark = in_any_units


@pytest.mark.parametrize(
    ("miss", "stationary"), [(0, True), (1e-13, True), (3e-6, False), (1e-4, False)]
)
def test_only_a_negligible_newton_step_is_left(miss, stationary, units):
    at = At([1 + miss, 2], units, lambda x, y: pyo.exp(x - 1) - x + (y - 2 * x) ** 2)
    assert at.is_stationary() == stationary


@pytest.mark.parametrize(("x", "stationary"), [(0, True), (0.5, False), (1, False)])
def test_a_small_slope_beside_a_large_cost(x, stationary, units):
    at = At([x, 1], units, lambda x, y: 1e-6 * x + 1e9 * y, bounds=[(0, 1), (1, 2)])
    assert at.is_stationary() == stationary


@pytest.mark.parametrize(("x", "stationary"), [(0.9, True), (0.89, False), (0.5, False)])
def test_a_large_cost_on_shared_variables(x, stationary, units):
    def cost(x, y):
        return 1e9 * (x + y) + (x - 0.9) ** 2

    assert At([x, 1 - x], units, cost, equal=[lambda x, y: x + y - 1]).is_stationary() == stationary


def test_multipliers_on_a_disc(units):
    """`(3, 4) + m (2x, 2y) = 0` at `(-3, -4)`. The second row is slack."""
    rows = [lambda x, y: x**2 + y**2 - 25, lambda x, y: x + y]
    at = At([-3, -4], units, lambda x, y: 3 * x + 4 * y, rows)
    assert at.multipliers() == pytest.approx([0.5, 0])


def test_only_an_equality_may_have_a_negative_multiplier(units):
    circle = [lambda x, y: x**2 + y**2 - 25]
    assert not At([3, 4], units, lambda x, y: 3 * x + 4 * y, circle).is_stationary()
    at = At([3, 4], units, lambda x, y: 3 * x + 4 * y, equal=circle)
    assert at.multipliers() == pytest.approx([-0.5])


@pytest.mark.parametrize("tilt", [1e-6, -1e-6])
def test_a_small_multiplier_of_the_wrong_sign(tilt, units):
    """The multipliers are 1 and `tilt`."""
    rows = [lambda x, y: 2 - x - y, lambda x, y: x - y]
    at = At([1, 1], units, lambda x, y: x + y + tilt * (y - x), rows)
    assert at.is_stationary() == (tilt > 0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("x", [1, 2])
def test_a_bound_holds_only_one_way(x, sign, units):
    at = At([x], units, lambda x: sign * x, bounds=[(1, 2)])
    assert at.is_stationary() == ((x == 1) == (sign > 0))


@pytest.mark.parametrize(("slack", "stationary"), [(0, True), (1e-6, False)])
def test_a_slack_row_has_no_multiplier(slack, stationary, units):
    assert At([1 + slack], units, lambda x: x, [lambda x: 1 - x]).is_stationary() == stationary


def test_parts_that_cancel_excuse_no_slope(units):
    at = At([1], units, lambda x: 1e9 * (pyo.exp(2 * x) - pyo.exp(x) ** 2) + 1e-3 * x)
    assert not at.is_stationary()


@pytest.mark.parametrize("x", [0.3, 0.7, 1.1])
def test_the_rounding_of_parts_that_cancel_is_no_slope(x, units):
    assert At([x], units, lambda x: pyo.exp(pyo.exp(3 * x) - pyo.exp(x) ** 3)).is_stationary()


def test_a_search_that_is_cut_short_leaves_no_wrong_sign(units, monkeypatch):
    """The row is missed by rounding, so the search begins with it, at a multiplier of -1."""
    monkeypatch.setattr(balance, "ACTIVE_SET_CHANGES", 1)
    assert not At([1 - 1e-14], units, lambda x: -x, [lambda x: 1 - x]).is_stationary()


def test_a_pole_vouches_for_no_step(units):
    """Newton's step on `-log` is as short as the way to the pole, yet the slope is huge."""
    assert not At([1e-9], units, lambda x: -pyo.log(x), bounds=[(0, 1)]).is_stationary()


KINKS = {
    "abs": (lambda x, y: abs(x) + y**2, True),
    "minus abs": (lambda x, y: -abs(x) + y**2, False),
    "abs, tilted less than its slope": (lambda x, y: abs(x) + 0.999 * x + y**2, True),
    "abs, tilted more": (lambda x, y: abs(x) + 1.001 * x + y**2, False),
    "descent on the first piece": (lambda x, y: adc.minimum(x, 0) + y**2, False),
    "descent on the last piece": (lambda x, y: adc.minimum(0, x) + y**2, False),
    "a concave kink under a convex one": (lambda x, y: 2 * abs(x) + 2 * abs(y) - abs(x + y), True),
    "descent in one quadrant": (
        lambda x, y: abs(x) + abs(y) - 2.01 * adc.maximum(0, adc.minimum(x, -y)),
        False,
    ),
    "abs of a curve": (lambda x, y: abs(pyo.exp(x) - 1) + 0.9 * x + y**2, True),
    "minus abs of a curve": (lambda x, y: x - abs(pyo.exp(x) - 1) + y**2, False),
    "an apex": (lambda x, y: adc.norm([x, y]) + 0.59 * x + 0.79 * y, True),
    "an apex, tilted more": (lambda x, y: adc.norm([x, y]) + 0.61 * x + 0.81 * y, False),
    "minus an apex": (lambda x, y: -adc.norm([x, y]), False),
}


@pytest.mark.parametrize(("cost", "stationary"), KINKS.values(), ids=KINKS)
def test_every_piece_of_a_kink_counts(cost, stationary, units):
    assert At([0, 0], units, cost).is_stationary() == stationary


def test_a_kink_nearby_is_no_kink(units):
    assert not At([1 + 1e-6], units, lambda x: abs(x - 1)).is_stationary()


@pytest.mark.parametrize(("slope", "stationary"), [(0, False), (1, True)])
def test_each_branch_of_a_complementarity_counts(slope, stationary, units):
    at = At(
        [0, 0],
        units,
        lambda x, y: x + (slope - 0.5) * y,
        [lambda x, y: adc.minimum(x, y)],
        bounds=[(0, 1), (0, 1)],
    )
    assert at.is_stationary() == stationary


def shortage(m, x):
    """`max(x, 0)`, as an LP that is degenerate at zero."""
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(bounds=(0, None))
    m.f.row = pyo.Constraint(expr=m.f.y >= x)
    m.f.cost = pyo.Objective(expr=m.f.y)
    return [m.f.expr]


def cheaper(m, x):
    """`min(x, 0)`, as an LP with two optima at zero."""
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(bounds=(0, 1))
    m.f.cost = pyo.Objective(expr=x * m.f.y)
    return [m.f.expr]


def median(m, x):
    """The median of `x`, `2x` and `-3x` is `x`, though all three tie at zero."""
    m.f = adc.ValueAtRisk(loss=[x, 2 * x, -3 * x], level=0.5)
    return [m.f.expr]


def worst_half(m, x):
    """`1.5 x` on the right and `-x` on the left."""
    m.f = adc.ConditionalValueAtRisk(loss=[x, 2 * x, -3 * x, x], level=0.5)
    return [m.f.expr]


@pytest.mark.parametrize(
    ("term", "left", "right"),
    [(shortage, 0, 1), (cheaper, 1, 0), (median, 1, 1), (worst_half, -1, 1.5)],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_kinks_of_terms(term, left, right, sign, units):
    """`left` and `right` are the term's slopes."""
    for tilt in {left - 0.01, (left + right) / 2, right + 0.01}:
        at = At([0], units, lambda x, f, tilt=tilt: sign * (f - tilt * x), terms=term)
        assert at.is_stationary() == (sign * (left - tilt) <= 0 <= sign * (right - tilt)), tilt
