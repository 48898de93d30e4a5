"""The local model's derivatives, against differences of the same formulas in NumPy."""

import math
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.stats import norm

import pyomo_adc as adc
from pyomo_adc.audit.system import Site, System
from pyomo_adc.graph import expansion
from pyomo_adc.graph.atoms.atom import Atom
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.reading.model import read_model
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reformulate.chain import Chain

WAVES = ("sin", "tanh", "sinh", "asin", "tan")
STEP = 1e-4
POINT = np.array([0.7, -0.4, 1.3])

NUMPY = SimpleNamespace(
    exp=np.exp,
    log=np.log,
    cosh=np.cosh,
    **{name: getattr(math, name) for name in WAVES},
    below=lambda x, y: norm.cdf(1, x + 2 * y, math.hypot(x, 2 * y)),
    norm=np.linalg.norm,
    maximum=max,
    convex=lambda g: g,
    named=lambda value: value,
    var=lambda losses: sorted(losses)[2],
    cvar=lambda losses: np.mean(sorted(losses)[2:]),
    # Here y = price / 6 would miss the row, so y = need.
    qp=lambda price, need: 3 * need**2 - price * need,
    free_qp=lambda price: -(price**2) / 12,
)


class Pyomo:
    norm = staticmethod(adc.norm)
    maximum = staticmethod(adc.maximum)

    def __init__(self, model):
        self._model = model

    def __getattr__(self, name):
        return getattr(pyo, name)

    def below(self, x, y):
        law = adc.Normal([1, 2], [1, 4], [x, y])
        return self._term(adc.Probability(loss=law, threshold=1)).expr

    def convex(self, g):
        return self._term(adc.DifferenceOfConvex(g=g, h=0)).expr

    def named(self, value):
        m = self._model
        m.q = pyo.Var()
        m.definition = pyo.Constraint(expr=2 * m.q == 2 * value)
        return m.q

    def var(self, losses):
        return self._term(adc.ValueAtRisk(loss=losses, level=0.7)).expr

    def cvar(self, losses):
        return self._term(adc.ConditionalValueAtRisk(loss=losses, level=0.5)).expr

    def free_qp(self, price):
        term = self._term(adc.OptimalValue())
        term.y = pyo.Var()
        term.cost = pyo.Objective(expr=3 * term.y**2 - price * term.y)
        return term.expr

    def qp(self, price, need):
        value = self.free_qp(price)
        self._model.term.row = pyo.Constraint(expr=self._model.term.y >= need)
        return value

    def _term(self, term):
        self._model.term = term
        return term


FORMULAS = {
    "square": lambda f, x, y, z: 3 * (x - 2 * y + z) ** 2,
    "products": lambda f, x, y, z: (x + 2 * y - 1) * (z - y) + 3 * x * z,
    "norm": lambda f, x, y, z: f.norm([x + y, 2 * z - x, y, 1]),
    "exp": lambda f, x, y, z: f.exp(x - 2 * y - z),
    "log": lambda f, x, y, z: f.log(x - y + 2 * z),
    "root": lambda f, x, y, z: (x + y + z) ** 0.3,
    "power": lambda f, x, y, z: (x + y + z) ** 2.5,
    "even power": lambda f, x, y, z: (x + y - z) ** 4,
    "reciprocal": lambda f, x, y, z: 2 / (x + y + z + 7),
    **{name: lambda f, x, y, z, name=name: getattr(f, name)(x + y * z) for name in WAVES},
    "triple": lambda f, x, y, z: x * y * (z + x),
    "odd power": lambda f, x, y, z: (x - y * z) ** 3,
    "ratio": lambda f, x, y, z: y / (x + z),
    "entropy": lambda f, x, y, z: (x + 3) * f.log((x + 3) / (5 + y - z)),
    "squares over linear": lambda f, x, y, z: ((x - z) ** 2 + y**2) / (5 + y - z),
    "log-sum-exp": lambda f, x, y, z: f.log(2 + f.exp(x - y) + f.exp(y * z)),
    "geometric mean": lambda f, x, y, z: (x + 2) ** 0.3 * (4 + y - z) ** 0.5,
    "normal probability": lambda f, x, y, z: f.below(x, y) + z,
    "maximum": lambda f, x, y, z: f.maximum(x * y, z**2 + x, y),
    "abs": lambda f, x, y, z: abs(x * y - z**2) + 2 * abs(x * z + y),
    "vouched": lambda f, x, y, z: f.convex(f.cosh(x - y) + f.cosh(y + 2 * z)),
    "defined": lambda f, x, y, z: f.named(abs(x * y - z)) ** 2,
    "nested": lambda f, x, y, z: f.log(f.exp(x * y) + f.norm([z**2 - x, y])) ** 2 - x * z,
    "var": lambda f, x, y, z: f.var([x**2, y**2, (z + y) ** 2, z**2]),
    "cvar": lambda f, x, y, z: f.cvar([x**2, y**2, (z + y) ** 2, z**2]),
    "inner qp": lambda f, x, y, z: 2 * f.qp(x - y, z + y),
    "inner qp in its interior": lambda f, x, y, z: f.exp(f.free_qp(x - y + z)),
}


def local_model(formula, gamma=0.0):
    """Its gradient and Hessian by `x`, and the kinds of layer in the graph."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-2, 2), initialize=POINT.tolist())
    m.cost = pyo.Objective(expr=formula(Pyomo(m), *m.x.values()))
    problem = Chain(read_model(m, Reader()).statement, "accelerated").problem
    order = np.argsort([int(str(name)[2]) for name in problem.variable_names])
    context = Context(np.ones(problem.graph.size), exact=not gamma)
    with np.errstate(all="ignore"):
        point = OpenGraph(problem.graph, context).evaluate(problem.start, gamma)
        site = Site(problem, point, np.zeros(3))
    system = System(site.local, site.expansion.of(problem.objective))
    hessian = sparse.csr_array(system.hessian(np.zeros(site.local.height))).toarray()
    # Any further column is defined by a row, as a function of the variables.
    rows = sparse.csr_array(system.jacobian).toarray()
    basis = np.vstack([np.eye(3), -np.linalg.solve(rows[:, 3:], rows[:, :3])])[:, order]
    return system.cost @ basis, basis.T @ hessian @ basis, set(map(type, problem.graph.layers))


def differences(function, x):
    return np.array([function(x + h) - function(x - h) for h in STEP * np.eye(3)]) / (2 * STEP)


@pytest.mark.parametrize("few", [1, expansion.FEW_VARIABLES], ids=["own columns", "inline"])
@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_derivatives_match_differences(formula, few, monkeypatch):
    def slopes(x):
        return differences(lambda point: formula(NUMPY, *point), x)

    monkeypatch.setattr(expansion, "FEW_VARIABLES", few)
    monkeypatch.setattr(expansion, "are_long", lambda factors: np.ones(len(factors), dtype=bool))
    gradient, hessian, _ = local_model(formula)
    assert gradient == pytest.approx(slopes(POINT), rel=1e-6, abs=1e-7)
    assert hessian == pytest.approx(differences(slopes, POINT), rel=1e-5, abs=1e-6)


def test_slope_of_an_approximate_value_at_risk():
    """The levels from 0.45 to 0.7 weigh `x^2` by 0.2 and `(z + y)^2` by 0.8."""
    x, y, z = POINT
    gradient, hessian, _ = local_model(FORMULAS["var"], gamma=0.25)
    assert gradient == pytest.approx([0.4 * x, 1.6 * (z + y), 1.6 * (z + y)])
    assert hessian == pytest.approx(np.array([[0.4, 0, 0], [0, 1.6, 1.6], [0, 1.6, 1.6]]))


def test_every_atom_has_a_formula_here():
    covered = set().union(*(local_model(formula)[2] for formula in FORMULAS.values()))
    atoms = Atom.__subclasses__()
    for atom in atoms:
        atoms += atom.__subclasses__()
    own = [atom for atom in atoms if atom.__module__.startswith("pyomo_adc.graph.")]
    assert {atom for atom in own if not atom.__abstractmethods__} - covered == {
        Complementarity  # a kink, with no second derivatives
    }
