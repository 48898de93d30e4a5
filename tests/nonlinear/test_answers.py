"""What rests on a proof of convexity: values, the status `optimal`, and the paper's envelope."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import minimize_scalar

import pyomo_adc as adc
from tests.modeling.test_inner_problems import outer
from tests.support import solve, solved, values

FAR = 1e6


def least(function, low, high):
    options = {"xatol": 1e-10}
    return minimize_scalar(function, bounds=(low, high), method="bounded", options=options).fun


@pytest.mark.parametrize("share", [0.95, 1])
def test_a_queue_that_only_a_constraint_keeps_from_its_pole(share):
    m, f = outer(1, 9, 2)
    f.y = pyo.Var(bounds=(0, None))
    f.room = pyo.Constraint(expr=f.y <= share * m.x)
    f.cost = pyo.Objective(expr=f.y / (m.x - f.y) - 4 * f.y)
    m.cost = pyo.Objective(expr=f.expr + m.x**2 / 2)
    expected = least(lambda x: least(lambda y: y / (x - y) - 4 * y, 0, share * x) + x**2 / 2, 1, 9)
    assert solved(m) == approx(expected, abs=1e-5)


def test_a_kink_that_only_its_range_keeps_from_a_pole():
    m, f = outer(1, 9, 2)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    f.y = pyo.Var(range(2), bounds=(0.5, 5))
    f.cost = pyo.Objective(expr=m.x / adc.minimum(f.y) + f.y[0] + f.y[1])
    m.cost = pyo.Objective(expr=f.expr + (m.x - 5) ** 2)
    assert solved(m) == approx(least(lambda x: np.sqrt(8 * x) + (x - 5) ** 2, 1, 9), abs=1e-5)


def chain(count, excess):
    """The Hessian of the squared steps around a ring, less `excess` on its diagonal."""
    steps = np.eye(count) - np.roll(np.eye(count), 1, axis=0)
    return steps.T @ steps - excess * np.eye(count)


def on_a_block(hessian):
    m, f = outer(0, 1, 0)
    f.y = pyo.Var(range(len(hessian)), bounds=(-FAR, FAR))
    pairs = np.argwhere(hessian).tolist()
    f.cost = pyo.Objective(expr=sum(hessian[i, j] * f.y[i] * f.y[j] for i, j in pairs))
    return m


def stacked(hessian):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    cost = np.zeros(hessian.shape[0])
    m.f = adc.OptimalValue(stacked=adc.Stacked([m.x], cost, quadratic=hessian, lower=-1, upper=1))
    return m


@pytest.mark.parametrize("count", [3, 200])
@pytest.mark.parametrize("write", [on_a_block, stacked, lambda h: stacked(sparse.csr_array(h))])
def test_a_quadratic_may_be_indefinite_by_rounding_and_no_more(write, count):
    m = write(chain(count, 1e-15))
    assert pyo.value(m.f.expr) == approx(0, abs=1e-2)
    m = write(chain(count, 1e-11))
    try:
        assert pyo.value(m.f.expr) == approx(-1e-11 * count * FAR**2, rel=1e-3)
    except adc.ModelError as error:  # if no global solver takes it, or proves it
        assert "convex" in str(error)


def test_a_large_indefinite_quadratic_may_not_be_vouched_for():
    m = on_a_block(chain(600, 1e-3))
    m.f.assume_convex = True
    with pytest.raises(adc.ModelError, match="'f' is not convex"):
        pyo.value(m.f.expr)


def test_a_barely_indefinite_quadratic_may_be_vouched_for():
    m, f = outer(0, 1, 0.5)
    f.y = pyo.Var(range(2), bounds=(-1, 1))
    f.cost = pyo.Objective(expr=f.y[0] ** 2 + f.y[1] ** 2 - (2 + 1e-10) * f.y[0] * f.y[1] + f.y[0])
    m.cost = pyo.Objective(expr=f.expr + m.x)
    f.assume_convex = True
    record = solve(m).adc
    assert (record.status, record.objective) == ("locallyOptimal", approx(-1, abs=1e-5))


def test_a_cost_that_is_barely_not_jointly_convex_is_not_taken_for_it():
    m, f = outer(-FAR, FAR, FAR / 2)
    f.y = pyo.Var()
    f.cost = pyo.Objective(expr=f.y**2 - 2 * m.x * f.y + (1 - 5e-12) * m.x**2)
    m.cost = pyo.Objective(expr=f.expr)
    record = solve(m).adc
    assert (record.status, record.objective) == ("locallyOptimal", approx(-5, rel=1e-3))


@pytest.mark.parametrize("seed", range(8))
def test_least_squares_stay_jointly_convex_whatever_cancels(seed):
    random = np.random.default_rng(seed)
    own = random.normal(size=(5, 3)) * 10 ** random.uniform(-3, 3, 3)
    given = own @ random.normal(size=(3, 4)) + 10.0 ** -(seed % 4) * random.normal(size=(5, 4))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(1, 2))
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(range(3))
    misses = own @ list(m.f.y.values()) - given @ list(m.x.values())
    m.f.cost = pyo.Objective(expr=sum(misses**2))
    m.cost = pyo.Objective(expr=m.f.expr + sum(m.x.values()))
    record = solve(m).adc
    fitted = own @ np.linalg.lstsq(own, given @ values(m.x), rcond=None)[0]
    assert record.status == "optimal"
    assert record.objective == approx(sum((fitted - given @ values(m.x)) ** 2) + sum(values(m.x)))


def test_a_tiny_price_on_a_huge_variable_is_kept():
    m, f = outer(0, 1, 0.5)
    f.y = pyo.Var()
    f.z = pyo.Var(bounds=(-1e11, 1e11))
    f.cost = pyo.Objective(expr=(f.y - m.x) ** 2 + 1e-10 * m.x * f.z)
    m.cost = pyo.Objective(expr=f.expr + m.x)
    assert solved(m) == approx(-9)


@pytest.mark.parametrize(("depth", "has_envelope"), [(0, True), (1, False)])
def test_the_envelope_needs_a_proof_in_the_outer_variables_too(depth, has_envelope):
    """Without the envelope, the inner problem's own functions are written into the model."""
    m, f = outer(0, 10, 1)
    f.y = pyo.Var()
    f.floor = pyo.Constraint(expr=f.y >= m.x - depth * pyo.exp(-1e4 * (m.x - 5) ** 2))
    f.cost = pyo.Objective(expr=pyo.exp(f.y))
    m.cost = pyo.Objective(expr=f.expr)
    step = pyo.TransformationFactory("adc.majorize").create_using(m)
    rows = step.component_data_objects(pyo.Constraint, active=True)
    assert any("exp" in str(row.expr) for row in rows) is not has_envelope
