"""A slice of the disguised models, and proof that their checks can tell right from wrong."""

from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from benchmarks.disguises.__main__ import PAIRS, SEEDS, main
from benchmarks.disguises.cases import KNOWN, Case, plan
from benchmarks.disguises.catalog import DISGUISES
from benchmarks.disguises.descent import Smooth
from benchmarks.disguises.families import FAMILIES
from benchmarks.disguises.judge import fault, run
from tests.support import solve

SOLVABLE = [name for name, family in FAMILIES.items() if family.status is None]
STEPS = 2000  # in place of a time limit, so that a slow machine gives the same verdicts


@pytest.mark.parametrize("family", FAMILIES)
def test_no_status_is_false(family):
    cases = plan([family], DISGUISES, seeds=[0], pairs=3)
    cases = cases[list(FAMILIES).index(family) % 2 :: 2]  # each disguise meets half of the families
    verdicts = [run(case, iteration_limit=STEPS) for case in cases]
    failures = [f"{v.case}: {v.detail}" for v in verdicts if v.outcome != "certified"]
    counts = Counter(verdict.outcome for verdict in verdicts)
    assert counts["false"] == counts["crashed"] == 0, failures
    assert counts["uncertified"] <= 1, failures


def test_the_default_plan_is_large_and_holds_nothing_out():
    cases = plan(FAMILIES, DISGUISES, range(SEEDS), PAIRS)
    assert len(set(cases)) >= 5000
    assert {name for case in cases for name in case.disguises} == set(DISGUISES)


def test_the_command(capsys):
    assert main(["--families", "two_stage", "--disguises", "plain", "--count", "2"]) == 0
    assert "100.00% of 2 runs" in capsys.readouterr().out
    assert main(["--case", "norms:permuted+maximized:1"]) == 0
    assert "is certified" in capsys.readouterr().out


def plant(built, point):
    """Give the model's variables these plain values."""
    for plain, value in zip(built.plain, point, strict=True):
        (variable,) = pyo.expr.identify_variables(plain)
        variable.set_value(0, skip_validation=True)
        offset = pyo.value(plain)
        slope = pyo.differentiate(plain, wrt=variable)
        variable.set_value(float((value - offset) / slope), skip_validation=True)


def verdict_on(built, point, status="locallyOptimal"):
    """The fault of a claim at this point, with its objective truly reported."""
    plant(built, point)
    return fault(built, status, built.instance.objective(np.array(point)))


@pytest.mark.parametrize("family", SOLVABLE)
def test_disguises_keep_the_objective_and_the_rows(family):
    """Where a disguise adds no variable, the plain answer is as good in the disguised model."""
    plain = Case(family, ("plain",), 1).build()
    objective = solve(plain.model).adc.objective
    for name in ("permuted", "origin_1e6_rows", "lazy_1e20", "duplicate_rows", "split_equalities"):
        built = Case(family, (name,), 1).build()
        plant(built, plain.point() - 1e-9)  # so that rounding cannot pass a jump
        assert fault(built, "locallyOptimal", objective) == ""
        assert pyo.value(built.model.cost) == approx(objective, abs=1e-5)
        assert all(min(row.lslack(), row.uslack()) > -1e-5 for row in built.model.rows.values())


@pytest.mark.parametrize("disguise", KNOWN)
def test_every_disguise_writes_every_family(disguise):
    for family in FAMILIES:
        assert Case(family, (disguise,), 0).build().model.nobjectives() == 1


@pytest.mark.parametrize("family", SOLVABLE)
def test_planted_faults_are_found(family):
    built = Case(family, ("plain",), 0).build()
    found = solve(built.model).adc
    point = built.point()
    assert fault(built, found.status, found.objective) == ""
    assert "not the reported" in fault(built, found.status, found.objective + 1e-3)
    assert "not finite" in fault(built, found.status, float("nan"))
    assert "feasible and bounded" in fault(built, "infeasible", None)
    assert "feasible and bounded" in fault(built, "unbounded", None)
    point[0] = -1.001
    plant(built, point)
    assert "missed" in fault(built, found.status, found.objective)


@pytest.mark.parametrize("family", SOLVABLE)
def test_the_answer_to_a_tilted_cost_is_rejected(family):
    built = Case(family, ("plain",), 0).build()
    tilt = 30 * np.random.default_rng(0).standard_normal(3)
    built.model.cost.expr += sum(tilt[j] * built.plain[j] for j in range(3))
    assert solve(built.model).adc.feasible
    assert "descent" in verdict_on(built, built.point())


@pytest.mark.parametrize("family", ["infeasible", "unbounded"])
def test_only_one_claim_is_true_of_a_model_with_no_optimum(family):
    built = Case(family, ("plain",), 0).build()
    claims = ["optimal", "locallyOptimal", "infeasible", "unbounded"]
    assert [claim for claim in claims if not fault(built, claim, 0.0)] == [family]


def test_a_penalty_paid_for_nothing_is_found():
    built = Case("wide_rows", ("unpaid_1e6",), 0).build()
    plant(built, built.instance.program.solve()[1])
    assert fault(built, "optimal", pyo.value(built.model.cost)) == ""
    built.model.v1[0].value = 1e-5
    assert "is paid on" in fault(built, "optimal", pyo.value(built.model.cost))


def test_a_follower_that_is_not_optimal_is_found():
    built = Case("bilevel", ("plain",), 0).build()
    _, leaders_wish = built.instance.program.solve()
    assert "missed" in verdict_on(built, leaders_wish)


def test_a_local_optimum_beside_a_jump_is_local_but_not_global():
    built = Case("approachable", ("plain",), 0).build()
    instance = built.instance
    instance.targets = instance.thresholds + 0.01
    instance.budget = 10
    assert verdict_on(built, instance.targets) == ""
    assert "is attained" in verdict_on(built, instance.targets, "optimal")
    assert verdict_on(built, instance.thresholds, "optimal") == ""


def test_a_descent_stays_in_its_basin():
    hill = Smooth(lambda x: x[0] - 100 * x[0] ** 2, np.zeros(1), np.ones(1))
    assert hill.nearby(np.zeros(1)) == approx(0)
    assert hill.nearby(np.array([0.006])) < -0.2


def test_a_tie_in_the_scenarios_opens_the_adjacent_piece():
    """The point is the best with the first scenario kept, but that one may be given up."""
    built = Case("var_limit", ("plain",), 0).build()
    instance = built.instance
    instance.limit = 0.5
    instance.losses[:] = 0
    instance.losses[3] = [0, 1, 1, 1, 1]
    point = [0.5, 0, 0, 0, 0.5]
    assert "descent" in verdict_on(built, point)
    instance.losses[7:9] = instance.losses[3]  # together they are too likely
    assert verdict_on(built, point, "optimal") == ""


@pytest.mark.parametrize(
    "name",
    [
        "bilevel:permuted+shared_paid_1e9:8",  # dependent rows could cancel by huge multipliers
        "approachable:units:1001",  # these end within rounding of a jump
        "approachable:origin_1e6+held_out_1:2",
        "approachable:origin_1e3_rows+held_out_1:2",
    ],
)
def test_rounding_grants_no_status(name):
    verdict = run(Case.named(name), iteration_limit=STEPS)
    assert verdict.outcome in ("certified", "uncertified"), verdict.detail
