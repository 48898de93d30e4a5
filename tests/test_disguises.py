"""A slice of the disguised models, and proof that their checks can tell right from wrong."""

import itertools
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.block import BlockData
from pyomo.repn import generate_standard_repn
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, differential_evolution, linprog, milp

from benchmarks.disguises.__main__ import DELICATE_SEEDS, PAIRS, SEEDS, main
from benchmarks.disguises.cases import KNOWN, Case, plan, sample
from benchmarks.disguises.catalog import DISGUISES
from benchmarks.disguises.descent import Smooth
from benchmarks.disguises.families import DEGENERATE, DELICATE, FAMILIES, INTEGER, ORDINARY
from benchmarks.disguises.families.kinked_inner import INNER_PROBLEMS, NUMPY, WorstShock
from benchmarks.disguises.families.suppliers import StackedSuppliers
from benchmarks.disguises.judge import fault, judged, run
from benchmarks.disguises.magnitudes import Magnitudes
from tests.support import needs, solve

SOLVABLE = [name for name in ORDINARY if name not in ("infeasible", "unbounded")]
STEPS = 2000  # in place of a time limit, so that a slow machine gives the same verdicts
HANG = 600  # seconds; it only ends a proof that would hang, and a usual one takes under 1


@pytest.mark.parametrize("family", ORDINARY)
def test_no_status_is_false(family):
    cases = plan([family], DISGUISES, seeds=[0], pairs=3)
    cases = cases[list(ORDINARY).index(family) % 4 :: 4]  # each disguise meets three families
    assert_true_statuses(cases)


def assert_true_statuses(cases, **options):
    verdicts = [run(case, iteration_limit=STEPS, **options) for case in cases]
    failures = [f"{v.case}: {v.detail}" for v in verdicts if v.outcome != "certified"]
    counts = Counter(verdict.outcome for verdict in verdicts)
    assert counts["false"] == counts["crashed"] == 0, failures
    assert counts["uncertified"] <= 1, failures


@pytest.mark.parametrize("family", INTEGER)
@pytest.mark.parametrize("gap", [None, 1e-4])
def test_no_status_or_bound_is_false_with_integers(family, gap):
    seeds = range(8, 11) if gap else range(4)
    assert_true_statuses(sample([family], DISGUISES, seeds), gap=gap, time_limit=HANG)


@pytest.mark.parametrize("family", DEGENERATE)
@pytest.mark.heavy
def test_no_status_is_false_at_degenerate_points(family):
    assert_true_statuses(sample([family], DISGUISES, range(5)), effort=0)


@needs("pyscipopt")
@pytest.mark.parametrize(
    "name",
    [
        "follower:plain:0",
        "follower:plain:16",  # these three are unbounded
        "follower:plain:23",
        "follower:plain:26",
        "pushed_value:plain:0",
        "kinked_inner:plain:8",
    ],
)
def test_no_proof_is_false_at_degenerate_points(name):
    verdict = run(Case.named(name), gap=1e-4, effort=0, iteration_limit=STEPS, time_limit=HANG)
    assert verdict.outcome in ("certified", "uncertified"), verdict.detail


def test_the_default_plan_is_large_and_holds_nothing_out():
    cases = plan(ORDINARY, DISGUISES, range(SEEDS), PAIRS)
    assert len(set(cases)) >= 5000
    assert {name for case in cases for name in case.disguises} == set(DISGUISES)


def test_a_sample_has_each_instance_plain_and_in_one_faithful_disguise():
    cases = sample(DELICATE, DISGUISES, range(DELICATE_SEEDS))
    assert len(set(cases)) == 2 * len(DELICATE) * DELICATE_SEEDS > 1500
    assert all(case.disguises == ("plain",) for case in cases[::2])
    unused = set(DISGUISES) - {name for case in cases for name in case.disguises}
    assert unused == {name for name in DISGUISES if name.startswith("origin")}


def test_the_command_takes_groups(capsys):
    main(["--families", "integer", "knapsack", "--count", "1", "--time-limit", "1e-9"])
    printed = capsys.readouterr().out
    assert f"of {2 * len(INTEGER)} runs" in printed
    assert all(f"\n{name} " in printed for name in INTEGER)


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


def solvable(family, count, disguise="plain"):
    """The family's first models that have an optimum."""
    models = (Case(family, (disguise,), seed).build() for seed in itertools.count())
    return itertools.islice((built for built in models if not built.instance.status()), count)


def plant_exactly(built, point):
    """As `plant`, and also for variables that are fixed."""
    for plain, value in zip(built.plain, point, strict=True):
        (variable,) = pyo.expr.identify_variables(plain)
        variable.set_value(1, skip_validation=True)
        variable.set_value(float(value / pyo.value(plain)), skip_validation=True)


def claim(built, point, status="optimal", gap=None):
    """The fault of a claim at this point, with its objective truly reported in the model's unit."""
    plant_exactly(built, point)
    goal = built.goal
    objective = built.instance.objective(np.array(point, dtype=float))
    return fault(built, status, goal.factor * (objective + goal.constant), gap)


def completions(instance):
    """The best point of each feasible choice of the integers, from best to worst."""
    points = (instance.completed(np.array(whole, dtype=float)) for whole in instance.choices())
    return sorted((point for point in points if point is not None), key=instance.objective)


def highs_optimum(program, slopes, whole=None):
    """HiGHS's point for the linear rows as they are written, with any given integers fixed."""
    lower, upper = np.transpose([variable.ends() for variable in program.variables])
    if whole is not None:
        lower[: len(whole)] = upper[: len(whole)] = whole
    limits = [limit for limit in program.limits if limit.power == 1]
    matrix = [[limit.weights.get(j, 0) for j in range(len(lower))] for limit in limits]
    rows = LinearConstraint(matrix, [row.lower for row in limits], [row.upper for row in limits])
    is_whole = [variable.is_whole and whole is None for variable in program.variables]
    return milp(slopes, integrality=is_whole, bounds=Bounds(lower, upper), constraints=rows).x


def slopes_at(program, point):
    """The cost's slopes in the continuous variables. A penalty of 1e4 deters as any does."""
    pairs = zip(program.variables, point, strict=True)
    return np.array(
        [
            program.weight(v) * min(v.price + 2 * v.square * x, 1e4) * (not v.is_whole)
            for v, x in pairs
        ]
    )


@pytest.mark.parametrize("family", [name for name in INTEGER if name != "stacked_big_m"])
@pytest.mark.parametrize("seed", range(4))
def test_closed_forms_agree_with_linear_programs_on_the_rows_as_written(family, seed):
    """A point of a convex program is optimal if it is so for the cost's tangent there."""
    instance = Case(family, ("plain",), seed).build().instance
    program = instance.program
    choices = list(instance.choices())
    for whole in choices[:: len(choices) // 12 + 1]:
        point = instance.completed(np.array(whole, dtype=float))
        if point is None:
            assert highs_optimum(program, np.zeros(len(program.variables)), whole) is None
        else:
            assert program.violation(point) < 1e-8
            slopes = slopes_at(program, point)
            assert slopes @ point == approx(
                slopes @ highs_optimum(program, slopes, whole), abs=1e-6
            )


@pytest.mark.parametrize("family", ["outer_big_m", "lot_sizing", "inner_big_m", "either_or"])
@pytest.mark.parametrize("seed", range(3))
def test_enumeration_agrees_with_highs_on_modest_numbers(family, seed, monkeypatch):
    monkeypatch.setattr(Magnitudes, "_between", lambda *_: 100.0)
    instance = Case(family, ("plain",), seed).build().instance
    program = instance.program
    point = highs_optimum(program, [program.weight(v) * v.price for v in program.variables])
    assert instance.best() == approx(np.inf if point is None else program.objective(point), 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_stacked_suppliers_agree_with_their_extensive_form_and_their_model(seed, monkeypatch):
    monkeypatch.setattr(Magnitudes, "_between", lambda *_: 100.0)
    monkeypatch.setattr(StackedSuppliers, "many", 20)
    built = Case("stacked_big_m", ("permuted", "duplicate_rows"), seed).build()
    instance = built.instance
    program = instance.extensive_form(instance.demands, instance.weights)
    point = highs_optimum(program, [program.weight(v) * v.price for v in program.variables])
    assert instance.best() == approx(program.objective(point), 1e-4)
    plant_exactly(built, instance.optimum)
    assert pyo.value(built.model.cost) == approx(instance.cost_unit * instance.best(), 1e-6, 0)


@pytest.mark.parametrize("seed", range(12))
def test_knapsacks_agree_with_a_recursion_over_their_loads(seed):
    instance = Case("knapsack", ("plain",), seed).build().instance
    (limit,) = instance.program.limits
    cheapest = {0: 0.0}
    for item, weight in zip(instance.program.variables, limit.weights.values(), strict=True):
        for (load, cost), n in itertools.product(list(cheapest.items()), range(item.upper + 1)):
            known = cheapest.get(load + n * weight, np.inf)
            cheapest[load + n * weight] = min(known, cost + n * item.price)
    costs = [cost for load, cost in cheapest.items() if limit.lower <= load <= limit.upper]
    assert instance.best() == approx(min(costs, default=np.inf))


@pytest.mark.parametrize("family", [name for name in INTEGER if name != "stacked_big_m"])
@pytest.mark.parametrize("disguise", ["plain", "units", "row_factors", "lazy_1e6", "plus_1e9"])
def test_the_enumerated_optimum_is_one_of_the_written_model(family, disguise, monkeypatch):
    """Inner problems are written as plain blocks, so that Pyomo alone evaluates them."""
    monkeypatch.setattr("pyomo_adc.OptimalValue", pyo.Block)
    monkeypatch.setattr(BlockData, "expr", property(lambda block: block.cost.expr), raising=False)
    for built in solvable(family, 4, disguise):
        model, goal = built.model, built.goal
        assert claim(built, built.instance.optimum) == ""
        written = pyo.value(model.cost) / goal.factor
        assert written - goal.constant == approx(built.instance.best(), abs=1e-6)
        for row in model.component_data_objects(pyo.Constraint):
            parts = generate_standard_repn(row.body, quadratic=False)
            pairs = zip(parts.linear_coefs, parts.linear_vars, strict=True)
            size = sum(abs(weight * v.value) for weight, v in pairs) + abs(pyo.value(row.body))
            assert min(row.lslack(), row.uslack()) >= -1e-8 * size


@pytest.mark.parametrize("family", [name for name in INTEGER if name != "fixed_plan"])
def test_wrong_integer_answers_are_found(family):
    for built in solvable(family, 3):
        instance = built.instance
        points = completions(instance)
        best = instance.best()
        assert claim(built, points[0]) == ""
        assert "feasible and bounded" in fault(built, "infeasible", None)
        assert "not a whole" in claim(built, points[0] + 1e-12 * (np.arange(len(points[0])) == 0))
        worse = [point for point in points if instance.objective(point) > best + 2e-4 * abs(best)]
        for point in worse[:1]:
            assert claim(built, point, "locallyOptimal") == ""
            assert "is attained" in claim(built, point)
            assert "is attained" in claim(built, point, gap=1e-4)


def test_optimal_may_use_its_gap_but_a_constant_does_not_widen_it():
    (built,) = solvable("lot_sizing", 1, "plus_1e9")
    second = completions(built.instance)[1]
    excess = 1 - built.instance.best() / built.instance.objective(second)
    assert claim(built, second, gap=excess) == ""
    assert "is attained" in claim(built, second, gap=excess - 1e-4)


@pytest.mark.parametrize("family", DELICATE)
@pytest.mark.parametrize("disguise", ["plain", "maximized", "plus_1e9"])
def test_a_false_bound_is_found_at_any_status(family, disguise):
    (built,) = solvable(family, 1, disguise)
    best = built.instance.best()

    def outcome(plain):
        bound = built.goal.factor * (plain + built.goal.constant)
        return judged(built, SimpleNamespace(status="maxTimeLimit", bound=bound))[0]

    assert outcome(best) == outcome(best - 1) == outcome(-np.inf) == "uncertified"
    assert outcome(best + 2e-4 * max(1, abs(best))) == outcome(np.nan) == "false"


@pytest.mark.parametrize("family", ["outer_big_m", "inner_big_m", "lot_sizing", "either_or"])
def test_a_leak_through_a_big_m_is_found(family):
    """The optimum's continuous values, with a switch that should forbid them."""
    for built in solvable(family, 3):
        point = built.instance.optimum.copy()
        if family != "either_or":
            point[built.instance.program.integers()] = 0
        elif built.instance.is_strip:
            point[:4] = np.roll(point[:4], 2)
        else:
            point[0] = 1 - point[0]
        assert "a row is missed" in claim(built, point, "locallyOptimal")


def test_a_leak_past_the_optimum_is_found():
    """A row is missed by less than its tolerance, but that saves a penalty."""
    (built,) = solvable("penalties", 1)
    instance = built.instance
    point = instance.optimum.copy()
    short = instance.demands[0].short
    instance.program.variables[short].price = 1e9
    point[short] = -1e-9
    assert "leaks past" in claim(built, point)
    point[short] = 1e-9
    assert "descent" in claim(built, point, "locallyOptimal")


def test_a_knapsack_that_is_off_by_one_is_found():
    off_by_one = Counter()
    for seed in range(12):
        built = Case("knapsack", ("plain",), seed).build()
        instance = built.instance
        loads = instance.packings @ instance.weights
        for packing in instance.packings[np.isin(loads, [instance.lower - 1, instance.upper + 1])]:
            off_by_one[claim(built, packing)] += 1
    assert set(off_by_one) == {"a row on integers is missed by 1", "the model is infeasible"}


def test_a_fixed_plan_is_feasible_up_to_rounding_or_clearly_not():
    statuses = Counter()
    for seed in range(30):
        built = Case("fixed_plan", ("plain",), seed).build()
        instance = built.instance
        statuses[instance.status()] += 1
        if instance.status():
            assert fault(built, "infeasible", None) == ""
            assert "is infeasible" in fault(built, "optimal", 0.0)
            breach = instance.program.limits[-1]
            assert breach.miss(np.array([v.ends()[0] for v in instance.program.variables])) >= 1e-3
        else:
            assert "feasible and bounded" in fault(built, "infeasible", None)
            is_fixed = np.array([v.fixed is not None for v in instance.program.variables])
            assert claim(built, instance.optimum) == ""
            assert claim(built, instance.optimum + 1e-3 * is_fixed) != ""
            statuses["rounds"] += instance.violation(instance.optimum) > 0
    assert min(statuses[None], statuses["infeasible"], statuses["rounds"]) >= 2


def follower_by_scipy(instance, x):
    """The leader's least cost at `x`, from the follower's LP and another over its optima."""
    sides = instance.sides - instance.shifts @ x
    costs = instance.cost + instance.tolls @ x
    follower = linprog(costs, instance.matrix, sides)
    if not follower.success:
        return np.inf
    if not hasattr(instance, "prices"):
        return instance.leader_cost @ x + instance.sign * follower.fun
    on_x, on_y = np.hsplit(instance.coupling, [len(x)])
    matrix = np.vstack([instance.matrix, costs, on_y])
    sides = np.concatenate([sides, [follower.fun], instance.coupling_sides - on_x @ x])
    near, far = (
        linprog(instance.prices[len(x) :], matrix, sides, bounds=(0, m)) for m in (1e3, 2e3)
    )
    if not near.success:
        return np.inf
    return -np.inf if far.fun < near.fun - 1 else instance.leader_cost @ x + near.fun


@pytest.mark.parametrize("family", ["follower", "pushed_value"])
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 16, 23])
def test_the_pieces_of_a_follower_agree_with_a_grid(family, seed):
    """No grid point beats the optimum, and LPs confirm it at the point that attains it."""
    instance = Case(family, ("plain",), seed).build().instance
    axis = np.arange(instance.lower, instance.upper + 0.1, 0.5)
    points = [np.array(x) for x in itertools.product(axis, repeat=instance.leaders)]
    if not instance.status():
        points.append(piece_optima(instance)[0][: instance.leaders])
    assert min(follower_by_scipy(instance, x) for x in points) == approx(instance.best(), abs=1e-6)


def piece_optima(instance):
    """The optimum of each of a follower's pieces that has one, from best to worst."""
    if hasattr(instance, "prices"):
        found = (piece.solve()[1] for piece in instance.pieces)
        points = [point[: len(instance.prices)] for point in found if point is not None]
    else:
        points = [piece.optimum for piece in instance.pieces]
    return sorted(points, key=instance.objective)


@pytest.mark.parametrize("family", ["follower", "pushed_value"])
def test_wrong_answers_of_a_leader_are_found(family):
    """Each piece's optimum is feasible. A worse one is not global, and may not be local."""
    seen = Counter()
    for built in solvable(family, 12):
        best, *others = piece_optima(built.instance)
        assert claim(built, best) == ""
        assert "missed" in claim(built, best + 5 * (np.arange(len(best)) == 0))
        for point in others[:2]:
            if built.instance.objective(point) > built.instance.best() + 0.01:
                wrong = claim(built, point, "locallyOptimal")
                assert "descent" in wrong or "is attained" in claim(built, point, gap=1e-4)
                seen["descent" in wrong] += 1
    assert seen[True] and seen[False]


def test_a_feasible_follower_that_is_not_optimal_is_found():
    seen = Counter()
    for built in solvable("follower", 10):
        instance = built.instance
        x, y = instance.witness, instance.answer
        costs = instance.cost + instance.tolls @ x
        least = linprog(costs, instance.matrix, instance.sides - instance.shifts @ x)
        is_optimal = least.success and costs @ y < least.fun + 1e-9
        assert ("missed" in claim(built, [*x, *y], "locallyOptimal")) != is_optimal
        seen[is_optimal] += 1
    assert seen[True] and seen[False]


@pytest.mark.heavy
def test_an_unbounded_leader_has_no_bound_but_may_have_a_local_optimum():
    seen = Counter()
    for built in (Case("follower", ("plain",), seed).build() for seed in (16, 23, 26, 27)):
        assert fault(built, "unbounded", None) == ""
        assert "is unbounded" in fault(built, "optimal", 0.0, gap=1e-4)
        assert judged(built, SimpleNamespace(status="maxTimeLimit", bound=-1e9))[0] == "false"
        assert judged(built, SimpleNamespace(status="maxTimeLimit", bound=-np.inf))[0] != "false"
        seen.update(claim(built, x, "locallyOptimal")[:9] for x in piece_optima(built.instance))
    assert set(seen) == {"", "a descent"}


@pytest.mark.parametrize("inner", INNER_PROBLEMS, ids=lambda inner: type(inner).__name__)
def test_no_feasible_point_beats_the_closed_form_of_an_inner_problem(inner):
    random = np.random.default_rng(0)
    drawn = random.uniform(*inner.x_bounds, (10, 2))
    for x in np.vstack([inner.kinks, drawn]):
        y = inner.solution(x)
        steps = random.standard_normal((2, 5000)) * 10 ** random.uniform(-4, 0.5, 5000)
        others = np.clip(y[:, None] + steps, *inner.y_bounds)
        for row in range(len(inner.rows(NUMPY, x, y))):
            assert inner.rows(NUMPY, x, y)[row] < 1e-12
            others = others[:, inner.rows(NUMPY, x, others)[row] <= 0]
        assert np.array_equal(y, np.clip(y, *inner.y_bounds))
        assert inner.cost(NUMPY, x, others).min() >= inner.cost(NUMPY, x, y) - 1e-12


@pytest.mark.parametrize("seed", range(12))
def test_wrong_answers_beside_a_degenerate_inner_problem_are_found(seed):
    built = Case("kinked_inner", ("plain",), seed).build()
    instance = built.instance
    bounds = Bounds(instance.lower, instance.upper)
    found = differential_evolution(instance.objective, bounds, seed=0, tol=1e-9, polish=False)
    assert instance.best() <= found.fun + 1e-5
    assert claim(built, [*found.x, *instance.inner.solution(found.x)], "locallyOptimal") == ""
    middle = (instance.lower + instance.upper) / 2 + [0.31, 0.17]
    assert "descent" in claim(built, [*middle, *instance.inner.solution(middle)], "locallyOptimal")
    assert "missed" in claim(built, [*middle, *instance.inner.solution(middle) + 0.1])


def test_a_kink_with_one_downhill_side_is_not_stationary():
    """`|x|**2 / 2 - |x|` has the subgradient 0 at the origin, and its minima on the unit circle."""
    built = Case("kinked_inner", ("plain",), 0).build()
    instance = built.instance
    instance.inner, instance.is_exposed = WorstShock(), False
    instance.lower, instance.upper, instance.center = -np.full(2, 2), np.full(2, 2), np.zeros(2)
    instance.sign, instance.pull = 1, 1
    assert "descent" in claim(built, [0, 0, 0, 0], "locallyOptimal")
    assert claim(built, [0.6, 0.8, -0.6, -0.8]) == ""
