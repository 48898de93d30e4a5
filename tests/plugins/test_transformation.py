"""`adc.majorize`: its model gives the solver's own step, and can be updated, copied and undone."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from benchmarks.instances import dc, inverse, power
from benchmarks.instances.portfolio import portfolio
from tests.cases import models
from tests.support import needs_ipopt, printed, scalar, solve, values

majorize = pyo.TransformationFactory("adc.majorize")
RETURNS = np.random.default_rng(1).normal(0.1, 1, (40, 3))


def assert_same_step(m, name, solver):
    """Check that `solver`, on the majorized model, moves the Var `name` as far as the first step of
    'plain' does, and to the same objective."""
    convex = majorize.create_using(m, gamma=0.25, proximal_weight=5)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(convex))
    step = np.subtract(values(convex.component(name)), values(m.component(name)))
    options = {"proximal_weight": 5, "schedule": adc.PowerSchedule(1, 4), "iteration_limit": 1}
    (row,) = solve(m, method="plain", **options).adc.history
    (objective,) = m.component_objects(pyo.Objective)
    assert 1e-3 < row["step_length"] == pytest.approx(np.linalg.norm(step), abs=2e-5)
    assert row["objective"] == pytest.approx(pyo.value(convex.component(objective.name)), abs=1e-4)


@needs_ipopt
@pytest.mark.parametrize(
    "make",
    [
        inverse.generate(3).model,
        inverse.generate(3, m=3, linear=True).model,
        dc.JOKI_1.model,
        dc.FAR_APART.model,
    ],
)
def test_ipopt_takes_the_solvers_own_step(make):
    assert_same_step(make(), "x", "ipopt")


def test_highs_takes_the_solvers_own_step():
    assert_same_step(portfolio(RETURNS), "w", "highs")


def test_without_a_proximal_term_it_is_an_lp(tmp_path):
    convex = majorize.create_using(models.farmer(), proximal_weight=0)
    pyo.SolverFactory("appsi_highs").solve(convex)
    (objective,) = convex.component_data_objects(pyo.Objective, active=True)
    assert pyo.value(objective) == pytest.approx(-108390)
    assert convex.land.active
    for suffix in ("lp", "nl", "mps"):
        convex.write(str(tmp_path / f"convex.{suffix}"))


def test_every_writer_takes_cones(tmp_path):
    for m in (
        models.cattle_feed(),
        inverse.constrained(0).model(),
        models.bilevel("cw_1990_02", True),
    ):
        convex = majorize.create_using(m, quadratic_cones=True)
        for suffix in ("lp", "nl", "gms", "bar"):
            convex.write(str(tmp_path / f"convex.{suffix}"))
            assert (tmp_path / f"convex.{suffix}").stat().st_size


def test_update_descends_in_place_and_survives_copies():
    convex = majorize.create_using(
        scalar(lambda x: x**2, 0.1, (-1, 8), pyo.maximize), proximal_weight=2
    )
    for expected, copy in (
        (0.2, lambda m: m),
        (0.4, lambda m: m.clone()),
        (0.8, lambda m: pickle.loads(pickle.dumps(m))),
    ):
        convex = copy(convex)
        majorize.update(convex)
        pyo.SolverFactory("highs").solve(convex)
        assert convex.x.value == pytest.approx(expected, abs=1e-6)


def test_gamma_by_term():
    m = scalar(None, 0, (0, 0))
    m.risk = adc.ValueAtRisk(range(2), loss=[m.x + loss for loss in range(1, 11)], level=0.8)
    m.cost = pyo.Objective(expr=m.risk[0].expr + 100 * m.risk[1].expr)
    convex = majorize.create_using(m, gamma=pyo.ComponentMap([(m.risk[0], 0.3), (m.risk[1], 5)]))
    pyo.SolverFactory("highs").solve(convex)
    assert pyo.value(convex.adc_majorizer.objective) == pytest.approx(7 + 100 * 4.5)


def test_reverse_restores_the_model():
    m = inverse.constrained(0).model()
    before = printed(m)
    token = majorize.apply_to(m, gamma=0.1)
    with pytest.raises(adc.ModelError, match="update"):
        majorize.apply_to(m)
    majorize.update(m, gamma=0.05)
    majorize.apply_to(m, reverse=token)
    assert printed(m) == before


def test_a_refusal_changes_nothing():
    m = scalar(pyo.floor, 1)
    before = printed(m)
    with pytest.raises(adc.ModelError):
        majorize.apply_to(m)
    with pytest.raises(ValueError, match="gamma is -1"):
        majorize.apply_to(m, gamma=-1)
    assert printed(m) == before


def test_gamma_by_term_reaches_a_long_sum():
    m = power.generate(50).model()
    found = []
    for gamma in (0.7, pyo.ComponentMap([(m.recourse, 0.7)]), 0.1):
        found.append(pyo.value(majorize.create_using(m, gamma=gamma).adc_majorizer.objective))
    assert found[0] == pytest.approx(found[1])
    assert found[0] < found[2] - 1e-4


@needs_ipopt
def test_ipopt_solves_a_norm_from_its_apex():
    convex = majorize.create_using(models.cattle_feed(), proximal_weight=0)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(convex))
    assert pyo.value(convex.cost) == pytest.approx(29.894291, abs=1e-5)
