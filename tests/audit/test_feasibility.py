"""Rows are judged as they were written, and no constant loosens one."""

import pyomo.environ as pyo
import pytest

from tests.audit.points import At, in_any_units

pytestmark = in_any_units


@pytest.mark.parametrize("kind", ["rows", "equal"])
def test_a_miss_of_a_half_at_products_near_a_million(kind, units):
    rows = {kind: [lambda x, y: x * y - 1e6]}
    assert At([800, 1250], units, **rows).judged().met
    beside = At([800, 1250 + 0.5 / 800], units, **rows)
    missed = beside.judged()
    assert not missed.feasible
    assert missed.violation == pytest.approx(0.5 * units.rows)
    assert str(missed.worst) == {"rows": "row[0]", "equal": "equal[0]"}[kind]


def test_an_equality_has_two_sides(units):
    assert At([0.9], units, rows=[lambda x: x - 1]).judged().met
    assert not At([0.9], units, equal=[lambda x: x - 1]).judged().feasible


@pytest.mark.parametrize(
    ("miss", "met", "feasible"), [(1e-15, True, True), (1e-9, False, True), (3e-6, False, False)]
)
def test_rounding_and_the_tolerance(miss, met, feasible, units):
    judged = At([1 + miss], units, rows=[lambda x: x - 1]).judged()
    assert judged.met == met
    # A move counts only up to 1, which makes the tolerance stricter for a large variable.
    assert judged.feasible == (feasible if units.first >= 1 else met)


def test_a_far_origin_loosens_no_row(units):
    assert not At([1e8 + 0.01], units, rows=[lambda x: x - 1e8]).judged().feasible


def test_a_row_without_a_value_is_not_feasible(units):
    assert not At([-1], units, rows=[lambda x: pyo.log(x)]).judged().feasible
