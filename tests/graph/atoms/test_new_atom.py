"""Two whole new atoms in one file: softplus, which rises, and Huber's loss, which is even."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr.visitor import replace_expressions
from pytest import approx
from scipy.special import expit, huber

import pyomo_adc as adc
from pyomo_adc.convex.affine import Affine
from pyomo_adc.convex.program import Kind
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.atoms.atom import Atom
from pyomo_adc.graph.atoms.euclidean import first_ids, magnitude
from pyomo_adc.graph.formula import Formula
from pyomo_adc.reading.atoms import apply_atom
from tests.families.conformance import Claims, check
from tests.support import both_methods, scalar, solve, solved


class Softplus(Atom):
    """`log(1 + exp(a))`, which is convex and rising."""

    noun = "softplus"

    @staticmethod
    def image(arguments, parameter):
        low, high = np.logaddexp(0.0, arguments[0])
        return float(low), float(high)

    @staticmethod
    def formula(arguments, parameter):
        one = Formula.linear(1.0, {})
        return Formula.of("log", Formula.of("add", one, Formula.of("exp", *arguments)))

    def function(self, arguments):
        return np.logaddexp(0.0, arguments)

    def linearise(self, arguments, values):
        return expit(arguments), 0.0

    def second_derivatives(self, sample):
        return expit(sample.arguments) * expit(-sample.arguments)

    def validity(self, sample):
        """The second derivative changes by a factor of at most `e` over a distance of 1."""
        return np.ones(len(sample.arguments))

    def cone(self, model, arguments, owners, bound, ids):
        """`softplus(a) <= t` is `exp(-t) + exp(a - t) <= 1`."""
        program = model.program
        shares = []
        for name, exponent in (("left", -bound), ("right", arguments - bound)):
            share = Affine.of(program.add_columns(model.key(name), ids))
            program.convex(model.key(name), Kind.EXP, exponent, share, ids=ids)
            shares.append(share)
        program.nonpositive(model.key("shares"), shares[0] + shares[1] - 1.0, ids)


def softplus(expr):
    return apply_atom(Softplus, expr)


class Huber(Atom):
    """`a**2 / 2` while `|a|` is at most the parameter, and linear beyond. It has no `formula`."""

    noun = "huber"
    even = True

    @staticmethod
    def image(arguments, parameter):
        low, high = huber(parameter, magnitude(arguments[0]))
        return float(low), float(high)

    def function(self, arguments):
        return huber(self.parameter, arguments)

    def linearise(self, arguments, values):
        return np.clip(arguments, -self.parameter, self.parameter), 0.0

    def second_derivatives(self, sample):
        return (np.abs(sample.arguments) <= self.parameter) * 1.0

    def validity(self, sample):
        """The distance to the nearest jump of the second derivative."""
        return np.abs(np.abs(sample.arguments) - self.parameter)

    def cone(self, model, arguments, owners, bound, ids):
        """It is the least `u**2 / 2 + parameter * v` with `|a - u| <= v`."""
        program = model.program
        ids = first_ids(owners, ids, len(bound))
        whole = arguments.gathered(owners, len(bound))  # an argument may come as two halves
        u = Affine.of(program.add_columns(model.key("u"), ids))
        v = Affine.of(program.add_columns(model.key("v"), ids))
        program.nonpositive(model.key("right"), whole - u - v, ids)
        program.nonpositive(model.key("left"), u - whole - v, ids)
        room = (bound - v * self.parameter) * 2.0
        program.convex(model.key("square"), Kind.SQUARES, u, room, ids=ids)


def huber_loss(expr, width=0.5):
    return apply_atom(Huber, expr, parameter=width)


#: Each function on Pyomo expressions, and the same function in NumPy.
FUNCTIONS = {
    "softplus": (softplus, lambda a: np.log1p(np.exp(a))),
    "huber": (huber_loss, lambda a: np.where(abs(a) <= 0.5, a**2 / 2, abs(a) / 2 - 1 / 8)),
}
each_function = pytest.mark.parametrize(("function", "truth"), FUNCTIONS.values(), ids=FUNCTIONS)
GRID = np.linspace(-3, 3, 60_001)


@each_function
@pytest.mark.parametrize("seed", range(3))
def test_it_conforms(function, truth, seed):
    def make(m, random):
        term = pyo.Expression(expr=function(2 * m.x[0] - m.x[1] + m.x[2]))
        return term, lambda x: truth(2 * x[0] - x[1] + x[2])

    check(make, seed, 0.0)


@each_function
@pytest.mark.parametrize("seed", range(3))
def test_it_conforms_when_nested(function, truth, seed):
    """Through other functions, the gaps are only estimates of first order."""

    def make(m, random):
        term = pyo.Expression(expr=abs(function(m.x[0] * m.x[1] - function(m.x[2])) - 0.2))
        return term, lambda x: abs(truth(x[0] * x[1] - truth(x[2])) - 0.2)

    check(make, seed, 0.0, Claims(gaps=False))


@each_function
def test_it_is_an_ordinary_expression(function, truth):
    m = scalar(lambda x: function(2 * x), 0.7)
    assert function(1.4) == approx(truth(1.4))
    assert pyo.value(m.cost) == approx(truth(1.4))
    assert pyo.value(replace_expressions(m.cost.expr, {id(m.x): m.x + 1})) == approx(truth(3.4))
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        copy.x.value = -0.1
        assert pyo.value(copy.cost) == approx(truth(-0.2))


@each_function
def test_a_fixed_argument_makes_it_a_constant(function, truth):
    m = scalar(None)
    m.p = pyo.Param(mutable=True, initialize=2.0)
    m.cost = pyo.Objective(expr=(m.x - function(m.p)) ** 2)
    solved(m)
    assert m.x.value == approx(truth(2.0), abs=1e-6)


@each_function
def test_its_convex_side_is_proved_optimal(function, truth):
    record = solve(scalar(lambda x: function(x) - x / 4, 2, (-3, 3))).adc
    assert record.status == "optimal"
    assert record.objective == approx((truth(GRID) - GRID / 4).min(), abs=1e-7)


@both_methods
@each_function
def test_it_is_solved_on_both_sides(function, truth, method):
    m = scalar(lambda x: function(x - 1) + x**2 - function(2 * x), 1, (-3, 3))
    costs = (truth(GRID - 1) + GRID**2 - truth(2 * GRID))[GRID >= 0]
    assert solved(m, method=method) == approx(costs.min(), abs=1e-4)


@each_function
def test_a_term_may_hold_it(function, truth):
    m = scalar(None, 1, (0, 3))
    m.f = adc.DifferenceOfConvex(g=m.x**2 + function(m.x - 1), h=function(2 * m.x))
    m.cost = pyo.Objective(expr=m.f.expr)
    costs = (truth(GRID - 1) + GRID**2 - truth(2 * GRID))[GRID >= 0]
    assert solved(m) == approx(costs.min(), abs=1e-6)


def test_an_inner_problem_refuses_it_by_name():
    m = scalar(None, 1, (0, 3))
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var()
    m.f.cost = pyo.Objective(expr=softplus(m.f.y) + (m.f.y - m.x) ** 2)
    m.cost = pyo.Objective(expr=m.f.expr)
    with pytest.raises(ModelError, match="softplus cannot be applied to the variables of an inner"):
        solve(m)


def test_bad_input_is_refused_by_name():
    m = scalar(None)
    with pytest.raises(ModelError, match="softplus was given"):
        softplus([m.x])
    with pytest.raises(ModelError, match="huber has the parameter x"):
        huber_loss(m.x, m.x)


def test_pyomo_bounds_it_by_its_image():
    m = scalar(None, 0, (-3, 2))
    assert compute_bounds_on_expr(huber_loss(m.x, 1.0)) == approx((0, 2.5))


def test_majorize_writes_its_tangent_and_its_cone():
    """At `x = 0`, the tangent of softplus is `log(2) + x / 2`."""
    m = scalar(lambda x: huber_loss(x, 1.0) - softplus(x), 0, (-3, 3))
    convex = pyo.TransformationFactory("adc.majorize").create_using(m, proximal_weight=0)
    assert solved(convex) == approx(-math.log(2) - 1 / 8, abs=1e-6)
    assert convex.x.value == approx(0.5, abs=1e-4)


def test_exact_writes_the_formula():
    m = scalar(lambda x: softplus(x) - x / 4, 2, (-3, 3))
    exact = pyo.TransformationFactory("adc.exact").create_using(m)
    assert "log(" in str([str(row.expr) for row in exact.adc_exact.row.values()])
    solved(exact)
    assert exact.x.value == approx(-math.log(3), abs=1e-5)


def test_exact_refuses_an_atom_without_a_formula_by_name():
    m = scalar(huber_loss, 2, (-3, 3))
    with pytest.raises(ModelError, match="huber in 'cost' has no exact form"):
        pyo.TransformationFactory("adc.exact").apply_to(m)
