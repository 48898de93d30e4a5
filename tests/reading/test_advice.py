"""Each refusal of a model's structure, then its advice followed, and the optimum that comes of it.

Every case minimises what it returns, over two variables in [-1, 1]. With `follow` false it writes
the model that is refused, and with `follow` true the model that the message advises.
"""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_adc as adc
from tests.reading.test_refusals import added, inner, risk
from tests.support import solve, solved

DATA = np.array([[1.0, 0], [0, 1], [1, 1]])


def step(m, follow):
    if not follow:
        return pyo.Expr_if(m.x[0] >= 0.5, 2, 0) - m.x[0]
    return 2 * added(m, adc.Probability(gain=[m.x[0]], threshold=0.5)) - m.x[0]


def kink(m, follow):
    return adc.maximum(m.x[0], 0.5) if follow else pyo.Expr_if(m.x[0] >= 0.5, m.x[0], 0.5)


def rounding(m, follow):
    if not follow:
        return pyo.ceil(m.x[0] / 2) * 3 - m.x[0]
    jump = adc.Approachable(
        g=lambda m, gamma: adc.maximum(m.x[0] / gamma, 0),
        h=lambda m, gamma: adc.maximum(m.x[0] / gamma - 1, 0),
        limit=pyo.ceil(m.x[0] / 2),
    )
    return added(m, jump) * 3 - m.x[0]


def even(m, follow):
    if not follow:
        m.x[1].domain = pyo.RangeSet(-4, 4, 2)
        return (m.x[1] - 0.5) ** 2
    m.is_at = pyo.Var([-2, 0, 2], within=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.is_at.values()) == 1)
    return (sum(value * binary for value, binary in m.is_at.items()) - 0.5) ** 2


def disjunction(m, follow):
    m.either = Disjunction(expr=[[m.x[0] >= 0.5], [m.x[0] >= 0.75]])
    if follow:
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
    return m.x[0]


def inner_weight(m, follow):
    m.x[0].setlb(0.25 if follow else -1)
    return inner(m, lambda b, m: m.x[0] * abs(b.y), lambda b, m: b.y >= 2)


def inner_equality(m, follow):
    return inner(m, row=lambda b, m: b.y**2 <= 4 + m.x[0] if follow else b.y**2 == 4 + m.x[0])


def inner_nonconvex(m, follow):
    if not follow:
        return inner(m, lambda b, m: -(b.y**2))
    m.y = pyo.Var(bounds=(-5, 5))
    m.row = pyo.Constraint(expr=m.y >= m.x[0])
    return -(m.y**2)


def inner_bend(m, follow):
    value = inner(m, lambda b, m: b.y**3 - 3 * b.y)
    m.f.y.setlb(0 if follow else -5)
    return value


def inner_pole(m, follow):
    value = inner(m, lambda b, m: b.y**-2 + b.y**2)
    m.f.y.setlb(0.1 if follow else -5)
    return value


def inner_outer_bounds(m, follow):
    m.x[0].setub(0.9 if follow else 1)
    m.x[0].setlb(0.25)
    return inner(m, lambda b, m: (m.x[0] - 1 + 1e-9) ** -1 * -pyo.exp(b.y), lambda b, m: b.y >= 0)


def flat_quartic(y):
    """It is `(y - 0.3)**4`, whose second derivative touches zero where no box ends."""
    return y**4 - 1.2 * y**3 + 0.54 * y**2 - 0.108 * y + 0.0081


def inner_parts(m, follow):
    return inner(m, lambda b, m: ((b.y - 0.3) ** 4 if follow else flat_quartic(b.y)) + m.x[1])


def inner_word(m, follow):
    value = inner(m, lambda b, m: flat_quartic(b.y) - 4 * b.y + m.x[1])
    m.f.assume_convex = follow
    return value


def inner_variable_outside(m, follow):
    inner(m)
    m.f.set_data(expose=follow)
    return m.f.y - 2 * m.x[0]


def term_on_a_term(m, follow):
    value = inner(m, row=lambda b, m: b.y >= -5)
    median = risk(m if follow else m.f, loss=[m.x[0], 0.25, 1], level=0.5)
    m.f.row.set_value(m.f.y >= median)
    return value


def term_of_inner_variables(m, follow):
    value = inner(m, None)
    if not follow:
        m.f.cost = pyo.Objective(expr=risk(m, loss=[m.f.y, 0.25], level=1))
        return value
    m.f.worst = pyo.Var(bounds=(0.25, None))
    m.f.above = pyo.Constraint(expr=m.f.worst >= m.f.y)
    m.f.cost = pyo.Objective(expr=m.f.worst)
    return value


def term_in_itself(m, follow):
    value = risk(m, loss=[0])
    m.q = pyo.Var(bounds=(-5, 5))
    m.tie = pyo.Constraint(expr=m.q == value)
    m.extra.set_data(loss=[(m.q if follow else value) / 2 + m.x[0]])
    return value


def concave_part(m, follow):
    g, h = (0, m.x[0] ** 2) if follow else (-(m.x[0] ** 2), 0)
    return added(m, adc.DifferenceOfConvex(g=g, h=h))


def bent_part(m, follow):
    both = float(follow) * m.x[0] ** 2
    return added(m, adc.DifferenceOfConvex(g=both, h=pyo.cos(m.x[0]) + both))


def one_expression(m, follow):
    return risk(m, loss=[m.x[0], m.x[1]] if follow else m.x[0] + m.x[1])


def normal_worst_case(m, follow):
    return risk(m, loss=adc.Normal([1, 1], [1, 1], m.x), level=0.5 if follow else 1)


def absolute_normal(m, follow):
    return risk(m, loss=abs(adc.Sampled(DATA, m.x, 1) if follow else adc.Normal(0, 1, m.x)))


def variable_factor(m, follow):
    if not follow:
        return risk(m, loss=adc.Sampled([[1.0], [2]], [m.x[0]]) * m.x[1])
    return risk(m, loss=adc.Sampled([[1.0], [2]], [m.x[0] * m.x[1]]))


def negative_base(m, follow):
    return (2 if follow else -2) ** m.x[0]


CASES = [
    (step, r"adc\.Probability", -0.5),
    (kink, r"adc\.maximum", 0.5),
    (rounding, r"adc\.Approachable", 0),
    (even, "times a binary", 0.25),
    (disjunction, "transform it", 0.5),
    (inner_weight, "bound it", 0.5),
    (inner_equality, "an inequality", -(5**0.5)),
    (inner_nonconvex, "move it to the outer model", -25),
    (inner_bend, "bound its variables to where it is convex", -2),
    (inner_pole, "Bound the variables there", 2),
    (inner_outer_bounds, "outer ones too", 4 / 3),
    (inner_parts, "sum of parts that are each convex", -1),
    (inner_word, "assume_convex=True", -5.2),
    (inner_variable_outside, "expose=True", -1),
    (term_on_a_term, "Declare it on the outer model", 0.25),
    (term_of_inner_variables, "variables and linear constraints", 0.25),
    (term_in_itself, "Put a variable in its place", -2),
    (concave_part, "move it to the other part", -1),
    (bent_part, "Add the same convex function", -1),
    (one_expression, "Give a list", -1),
    (normal_worst_case, "level below 1", -2),
    (absolute_normal, r"adc\.Sampled", 1 / 3),
    (variable_factor, "variables go in its `variables`", -1),
    (negative_base, "positive base", 0.5),
]


@pytest.mark.parametrize(("write", "advice", "best"), CASES)
def test_the_advice_works(write, advice, best):
    def model(follow):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), bounds=(-1, 1), initialize=0.5)
        m.cost = pyo.Objective(expr=write(m, follow))
        return m

    with pytest.raises(adc.ModelError, match=advice):
        solve(model(False))
    assert solved(model(True), starts=3) == pytest.approx(best, abs=1e-5)
