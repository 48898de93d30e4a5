"""Each refusal of a model's structure, then its advice followed, and the optimum that comes of it.

Every case minimises what it returns, over two variables in [-1, 1]. With `follow` false it writes
the model that is refused, and with `follow` true the model that the message advises.
"""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import pyomo_adc as adc
from pyomo_adc.subsolvers import pyomo_backend
from tests.reading.test_refusals import added, inner, risk, vouched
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


def transform(m, *names):
    for name in names:
        pyo.TransformationFactory(name).apply_to(m)


def complementarity(m, follow):
    m.pair = Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0))
    transform(m, *["mpec.simple_disjunction", "gdp.bigm"] * follow)
    return -m.x[0] - m.x[1]


def logic(m, follow):
    m.on = pyo.Var(range(2), within=pyo.Binary)
    m.is_on = pyo.BooleanVar(range(2))
    for at in range(2):
        m.is_on[at].associate_binary_var(m.on[at])
    m.some = pyo.LogicalConstraint(expr=pyo.lor(*m.is_on.values()))
    transform(m, *["core.logical_to_linear"] * follow)
    return m.on[0] + 2 * m.on[1]


def arc(m, follow):
    m.ends = Port(range(2), rule=lambda _, at: {"flow": m.x[at]})
    m.pipe = Arc(source=m.ends[0], destination=m.ends[1])
    transform(m, *["network.expand_arcs"] * follow)
    return m.x[0] - m.x[1]


def derivative(m, follow):
    m.t = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t, bounds=(-1, 1))
    m.rate = DerivativeVar(m.level)
    transform(m, *["dae.finite_difference"] * follow)
    return sum(m.rate[t] for t in m.t if t > 0) / (len(m.t) - 1)


def outer_member(m, follow):
    value = inner(m)
    m.f.same = pyo.Var(bounds=(-1, 1))
    m.f.tie = pyo.Constraint(expr=m.f.same == m.x[1])
    members = [m.f.y, m.f.same if follow else m.x[1]]
    m.f.one = pyo.SOSConstraint(rule=lambda _: (members, [1, 2]), sos=1)
    return value


def unbounded_member(m, follow):
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(range(2), bounds=(-5, 5) if follow else (None, None))
    m.f.one = pyo.SOSConstraint(var=m.f.y, sos=1)
    m.f.cost = pyo.Objective(expr=m.f.y[0] + m.f.y[1])
    return m.f.expr


def dual_of_a_level(m, follow):
    value = inner(m, within=pyo.Integers)
    m.f.set_data(expose=True)
    return value if follow else adc.dual(m.f.row)


def inner_weight(m, follow):
    m.x[0].setlb(0.25 if follow else -1)
    return vouched(m, lambda b, m: m.x[0] * abs(b.y), lambda b, m: b.y >= 2)


def inner_equality(m, follow):
    return inner(m, row=lambda b, m: b.y**2 <= 4 + m.x[0] if follow else b.y**2 == 4 + m.x[0])


def inner_bend(m, follow):
    value = inner(m, lambda b, m: b.y**3 - 3 * b.y)
    m.f.y.setlb(0 if follow else -5)
    return value


def inner_pole(m, follow):
    value = inner(m, lambda b, m: b.y**-2 + b.y**2)
    m.f.y.setlb(0.1 if follow else -5)
    return value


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
    (disjunction, r"with gdp\.bigm", 0.5),
    (complementarity, r"mpec\.simple_disjunction and then gdp\.bigm", -1),
    (logic, r"core\.logical_to_linear", 1),
    (arc, r"network\.expand_arcs", 0),
    (derivative, r"dae\.finite_difference", -2),
    (outer_member, "an inner variable in its place", -1),
    (unbounded_member, "Give it bounds", -5),
    (dual_of_a_level, "variables or its value instead", -1),
    (inner_weight, "bound it", 0.5),
    (inner_equality, "an inequality", -(5**0.5)),
    (inner_bend, "bound its variables to where it is convex", -2),
    (inner_pole, "Bound the variables there", 2),
    (inner_parts, "sum of parts that are each convex", -1),
    (inner_word, "assume_convex=True", -5.2),
    (inner_variable_outside, "expose=True", -1),
    (term_of_inner_variables, "with variables and constraints", 0.25),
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
def test_the_advice_works(write, advice, best, monkeypatch):
    """Without SCIP, which would solve the inner problems that are not convex."""
    monkeypatch.setattr(pyomo_backend, "is_available", lambda solver: False)

    def model(follow):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), bounds=(-1, 1), initialize=0.5)
        m.cost = pyo.Objective(expr=write(m, follow))
        return m

    with pytest.raises(adc.ModelError, match=advice):
        solve(model(False))
    assert solved(model(True), starts=3) == pytest.approx(best, abs=1e-5)
