"""A ray is found where the objective falls without limit, and only there."""

import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from tests.audit.points import At, in_any_units

pytestmark = in_any_units

#: A cost and rows, which hold at (1, 2).
UNBOUNDED = {
    "a wedge": (lambda x, y: -x, [lambda x, y: x - y, lambda x, y: y - 3 * x]),
    "a concave cost": (lambda x, y: y**2 - x**2, []),
    "a logarithm": (lambda x, y: y**2 - pyo.log(x), []),
    "a root": (lambda x, y: y**2 - pyo.sqrt(x), []),
    "along a parabola": (lambda x, y: -x, [lambda x, y: x**2 - y]),
    "inside a cone": (lambda x, y: y - 1.1 * x, [lambda x, y: adc.norm([x, 1]) - y]),
    "beside an exponential": (lambda x, y: pyo.exp(x) + x + y**2, []),
}
BOUNDED = {
    "an infimum that is not attained": (lambda x, y: pyo.exp(-x) + y**2, []),
    "a reciprocal": (lambda x, y: (x + y) ** -0.5, []),
    "a flat direction": (lambda x, y: y - x, [lambda x, y: x - y]),
    "a wedge that closes far away": (
        lambda x, y: -x,
        [lambda x, y: x - y, lambda x, y: y - (1 - 1e-9) * x - 2],
    ),
    "a faint square": (lambda x, y: 1e-12 * x**2 - x + y**2, []),
    "a faint square, to the left": (lambda x, y: 1e-12 * x**2 + x + y**2, []),
    "a faint exponential": (lambda x, y: 1e-12 * pyo.exp(x) - x + y**2, []),
    "a faint power": (lambda x, y: 1e-9 * x**1.5 - x + y**2, []),
    "a logarithm against a slope": (lambda x, y: 1e-6 * x - pyo.log(x) + y**2, []),
    "a parabola that costs": (lambda x, y: 1e-6 * y - x, [lambda x, y: x**2 - y]),
    "outside a cone": (lambda x, y: y - 0.9 * x, [lambda x, y: adc.norm([x, 1]) - y]),
    "the edge of a cone": (lambda x, y: y - x, [lambda x, y: adc.norm([x, 1]) - y]),
}


@pytest.mark.parametrize(("cost", "rows"), UNBOUNDED.values(), ids=UNBOUNDED)
def test_an_unbounded_problem_has_a_ray(cost, rows, units):
    assert At([1, 2], units, cost, rows).has_ray()


@pytest.mark.parametrize(("cost", "rows"), BOUNDED.values(), ids=BOUNDED)
def test_a_bounded_problem_has_none(cost, rows, units):
    assert not At([1, 2], units, cost, rows).has_ray()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("bounds", [(-1e15, None), (None, 1e15)])
def test_a_far_bound_stops_a_ray_on_its_own_side(bounds, sign, units):
    at = At([1], units, lambda x: sign * x, bounds=[bounds])
    assert at.has_ray() == (bounds[sign < 0] is None)
