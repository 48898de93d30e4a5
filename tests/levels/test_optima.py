"""Models with levels, against published values, closed forms and enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.linalg import block_diag
from scipy.optimize import milp

import pyomo_adc as adc
from benchmarks.instances.games import DISGUISES, KINDS
from benchmarks.random_levels import fault
from pyomo_adc.levels import play, shapes
from tests.levels import models
from tests.support import needs_scip, solve, solved, values


@pytest.fixture(params=["as usual", "by cuts alone"])
def either_way(request, monkeypatch):
    if request.param == "by cuts alone":
        monkeypatch.setattr(play, "enumerate_within", lambda game, work: False)


def proved(m, **options):
    """The objective of a run that must end `optimal`, with a bound that fits."""
    record = solve(m, **options).adc
    assert record.status == "optimal", record
    assert record.bound == pytest.approx(record.objective, rel=2e-4, abs=1e-6)
    assert pyo.value(m.cost) == pytest.approx(record.objective, rel=1e-6, abs=1e-6)
    return record.objective


#: Some games of these kinds get no proof without SCIP.
NEED_SCIP = ("recourse", "any")


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[needs_scip] * (kind in NEED_SCIP)) for kind in KINDS]
)
@pytest.mark.parametrize("disguise", DISGUISES)
def test_random_games_agree_with_enumeration(kind, disguise, either_way):
    assert not fault(kind, disguise, 1000 + DISGUISES.index(disguise))


@pytest.mark.parametrize(
    "game",
    [
        ("min-max-min", "units", 414),
        ("min-max-min", "units", 432),
        ("min-max", "penalty", 430),
        ("recourse", "origin", 104),
    ],
)
def test_delicate_games(game, either_way):
    """Sides that cancel to rounding, a master that grows, and a product far from the origin."""
    assert not fault(*game)


def test_an_integer_follower(either_way):
    m = models.moore_bard()
    assert proved(m) == -22
    assert (m.x.value, m.f.y.value) == (2, 2)


def test_a_continuous_leader_of_an_integer_follower_comes_near_its_infimum():
    """Just below 2.5 the follower needs a second unit. At 2.5 one is enough."""
    m = models.moore_bard(leader=pyo.Reals)
    assert solved(m) == pytest.approx(-22.5, abs=1e-3)
    assert m.x.value < 2.5
    assert m.f.y.value == 2


def test_a_robust_model_rules_out_an_infeasible_last_stage():
    m = models.zeng_zhao()
    assert proved(m) == pytest.approx(33680, rel=1e-6)
    assert sum(values(m.size)) == pytest.approx(772)
    worst = models.shipping_cost(np.add(values(m.size), 1e-7), values(m.nature.g))
    assert pyo.value(m.nature.expr) == pytest.approx(worst)
    assert sum(models.WAY[k] * x.value for k, x in m.nature.shipping.x.items()) == pytest.approx(
        worst
    )


def test_a_robust_model_that_no_first_stage_can_save_is_infeasible():
    m = models.zeng_zhao()
    m.short = pyo.Constraint(expr=sum(m.size.values()) <= 771)
    assert solve(m).adc.status == "infeasible"


@pytest.mark.parametrize("seed", range(3))
def test_knapsack_interdiction(seed, either_way):
    assert proved(models.knapsack(seed, 10)) == models.knapsack_optimum(seed, 10)


@pytest.mark.parametrize("domain", [pyo.Integers, pyo.Reals])
def test_integer_recourse(domain):
    m = models.mean_trucks(domain)
    assert proved(m) == pytest.approx(models.MEAN_TRUCKS)
    hired = [7 * b.hired.value for b in m.day.values()]
    assert hired == [models.truck_cost(round(m.own.value), need) for need in models.NEEDS]


@pytest.mark.parametrize("domain", [pyo.Integers, pyo.Reals])
@pytest.mark.parametrize(
    ("kind", "measure"),
    [
        (adc.ValueAtRisk, lambda costs: sorted(costs)[2]),
        (adc.ConditionalValueAtRisk, lambda costs: np.mean(sorted(costs)[3:])),
    ],
)
def test_the_risk_of_integer_recourse(kind, measure, domain):
    m = models.trucks(domain)
    m.risk = kind(loss=m.day, level=0.6)
    m.cost = pyo.Objective(expr=1.3 * m.own + m.risk.expr)
    costs = [[models.truck_cost(x, need) for need in models.NEEDS] for x in range(26)]
    assert solved(m) == pytest.approx(min(1.3 * x + measure(c) for x, c in enumerate(costs)))


def test_a_service_level_on_integer_recourse():
    m = models.trucks()
    m.cheap = adc.Probability(loss=m.day, threshold=7)
    m.often = pyo.Constraint(expr=m.cheap.expr >= 0.8)
    m.cost = pyo.Objective(expr=m.own)
    assert solved(m) == 9


def test_a_value_that_is_pushed_both_ways(either_way):
    m = models.trucks(needs=[22])
    m.cost = pyo.Objective(expr=(m.day[0].expr - 15) ** 2 - 0.1 * m.own)
    assert solved(m) == pytest.approx(1 - 1.6)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_a_scenario_tree(domain):
    """Of the units for two stages, the fifth and sixth are worth just what they cost."""
    m = models.tree(2, domain)
    assert proved(m) == pytest.approx(6)
    for first, stage in m.next.items():
        for second, leaf in stage.next.items():
            short = first + second - m.bought.value - stage.bought.value
            assert leaf.bought.value == pytest.approx(max(short, 0), abs=1e-7)


def test_the_worst_case_of_a_square():
    m = models.worst_square()
    assert solved(m) == pytest.approx(2.25, abs=1e-4)
    assert m.f.u.value in (-1, 2)


@needs_scip
def test_an_inner_problem_with_two_valleys_has_the_value_of_the_deeper():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 1), initialize=-1)
    m.f = f = adc.OptimalValue()
    f.y = pyo.Var(bounds=(-2, 2), initialize=1)
    f.cost = pyo.Objective(expr=f.y**4 - 2 * f.y**2 + m.x * f.y)
    m.cost = pyo.Objective(expr=f.expr - (m.x - 0.4) ** 2 * 3, sense=pyo.minimize)
    x, y = np.linspace(-1, 1, 201)[:, None], np.linspace(-2, 2, 4001)
    inner = (y**4 - 2 * y**2 + x * y).min(axis=1)
    assert solved(m) == pytest.approx((inner - 3 * (x[:, 0] - 0.4) ** 2).min(), abs=1e-4)
    m.cost.set_value(3 * (m.x - 0.4) ** 2 - f.expr)
    assert solved(m) == pytest.approx((3 * (x[:, 0] - 0.4) ** 2 - inner).min(), abs=1e-3)


def test_a_follower_with_a_follower():
    """The last takes the larger of the two above it, and the middle one wants that to be 3."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Integers, bounds=(0, 5))
    m.f = f = adc.OptimalValue(expose=True)
    f.y = pyo.Var(within=pyo.Integers, bounds=(0, 5))
    f.g = g = adc.OptimalValue(expose=True)
    g.z = pyo.Var(bounds=(0, 9))
    g.above = pyo.Constraint([0, 1], rule=lambda _, i: g.z >= (m.x, f.y)[i])
    g.cost = pyo.Objective(expr=g.z)
    f.cost = pyo.Objective(expr=2 * (g.z - 3) ** 2 + f.y)
    m.cost = pyo.Objective(expr=m.x - 2 * f.y)
    replies = {x: min(range(6), key=lambda y: 2 * (max(x, y) - 3) ** 2 + y) for x in range(6)}
    assert solved(m) == min(x - 2 * y for x, y in replies.items())
    assert g.z.value == pytest.approx(max(m.x.value, f.y.value))


def test_four_levels_that_take_turns():
    payoff = np.random.default_rng(3).integers(-9, 10, (4, 4))
    m = pyo.ConcreteModel()
    blocks, moves = [m], []
    for level in range(4):
        blocks[-1].z = pyo.Var(within=pyo.Integers, bounds=(-1, 1))
        moves.append(blocks[-1].z)
        if level < 3:
            blocks[-1].next = adc.OptimalValue()
            blocks.append(blocks[-1].next)

    def result(z):
        return sum(payoff[i, j] * z[i] * (z[j] if i < j else 1) for i in range(4) for j in range(4))

    for level, block in enumerate(blocks):
        expr = result(moves) if level == 3 else block.next.expr
        block.cost = pyo.Objective(expr=expr, sense=(-1) ** level)
    table = np.reshape([result(z) for z in itertools.product([-1, 0, 1], repeat=4)], (3,) * 4)
    assert proved(m) == pytest.approx(table.max(-1).min(-1).max(-1).min())


def test_the_worst_tie_of_an_integer_follower():
    m = pyo.ConcreteModel()
    m.price = pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.f = f = adc.OptimalValue(expose=True)
    f.buys = pyo.Var(within=pyo.Binary)
    f.cost = pyo.Objective(expr=(m.price - 6) * f.buys)
    m.cost = pyo.Objective(expr=m.price * f.buys, sense=pyo.maximize)
    record = solve(m).adc
    assert (record.status, record.objective, record.worst_objective) == ("optimal", 6, 0)


def test_the_worst_tie_of_an_integer_follower_beside_a_convex_one():
    """At x = 0, `convex` answers (0, 3), and `whole` (3, 0), (3, 1) or (3, 2)."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(2), within=pyo.Integers, bounds=(0, 3))
    m.convex = f = adc.OptimalValue(expose=True)
    f.y = pyo.Var(range(2), bounds=(0, 3))
    f.first = pyo.Constraint(expr=f.y[0] + x[0] <= 0)
    f.second = pyo.Constraint(expr=-f.y[1] - x[0] + 2 * x[1] <= 6)
    f.cost = pyo.Objective(expr=-2 * f.y[1])
    m.whole = g = adc.OptimalValue(expose=True)
    g.y = pyo.Var(range(2), within=pyo.Integers, bounds=(0, 3))
    g.limit = pyo.Constraint(expr=-g.y[0] + 2 * g.y[1] + 2 * x[0] + x[1] <= 1)
    g.idle = pyo.Constraint(expr=-g.y[1] - 2 * x[1] <= 7)
    g.cost = pyo.Objective(expr=-g.y[0])
    m.cost = pyo.Objective(expr=3 * x[0] + 2 * x[1] + 2 * f.y[0] + f.y[1] + g.y[0] - 3 * g.y[1])
    record = solve(m).adc
    assert (record.objective, record.worst_objective) == pytest.approx((0, 6), abs=1e-6)


def indifferent_followers():
    """At x = 1 neither the integer follower cares, nor the convex one."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.followers = adc.OptimalValue(range(2), expose=True)
    for f, domain in zip(m.followers.values(), (pyo.Binary, pyo.UnitInterval), strict=True):
        f.y = pyo.Var(within=domain)
        f.cost = pyo.Objective(expr=(m.x - 1) * f.y)
    return m, *(f.y for f in m.followers.values())


@pytest.mark.parametrize("reward", [lambda y, z: y + z, lambda y, z: 2 * y * z])
def test_the_losses_by_ties_of_both_kinds_of_follower(reward):
    m, y, z = indifferent_followers()
    m.gain = pyo.Objective(expr=m.x + reward(y, z), sense=pyo.maximize)
    record = solve(m).adc
    assert (record.objective, record.worst_objective) == pytest.approx((3, 1), abs=1e-5)


@pytest.mark.parametrize(("most", "worst"), [(1.5, -float("inf")), (2, 0.8)])
def test_a_constraint_that_only_the_ties_of_both_kinds_together_break(most, worst):
    m, y, z = indifferent_followers()
    m.both = pyo.Constraint(expr=y + z <= most)
    m.gain = pyo.Objective(expr=m.x + 0.1 * y - 0.2 * z, sense=pyo.maximize)
    record = solve(m).adc
    assert (record.objective, record.worst_objective) == pytest.approx((1.1, worst), abs=1e-5)


def test_a_curved_value_of_zero_meets_a_limit_of_zero():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Integers, bounds=(-1, 2))
    m.most = t = adc.OptimalValue()
    t.z = pyo.Var(bounds=(0, 1))
    t.least = c = adc.OptimalValue()
    c.y = pyo.Var()
    c.miss = pyo.Objective(expr=(c.y - m.x) ** 2)
    t.gain = pyo.Objective(expr=c.expr - t.z, sense=pyo.maximize)
    m.limit = pyo.Constraint(expr=t.expr <= 0)
    m.cost = pyo.Objective(expr=m.x)
    assert solved(m) == -1


def test_a_model_without_a_floor_is_unbounded():
    m = models.trucks()
    m.own.setub(None)
    m.cost = pyo.Objective(expr=m.day[0].expr - m.own)
    assert solve(m).adc.status == "unbounded"


def test_a_convex_term_beside_a_level():
    m = models.trucks(needs=[22])
    m.g = adc.OptimalValue()
    m.g.y = pyo.Var(bounds=(0, None))
    m.g.row = pyo.Constraint(expr=m.g.y >= m.own - 4)
    m.g.cost = pyo.Objective(expr=0.1 * m.g.y**2)
    m.cost = pyo.Objective(expr=m.g.expr + m.day[0].expr)
    best = min(0.1 * max(x - 4, 0) ** 2 + models.truck_cost(x, 22) for x in range(26))
    assert solved(m) == pytest.approx(best, abs=1e-5)
    assert m.g.y.value == pytest.approx(m.own.value - 4, abs=1e-5)


def test_a_master_that_is_cut_short_proves_nothing_of_its_other_variables(monkeypatch):
    """A market split, which a few nodes cannot solve, beside two integer second stages."""
    monkeypatch.setattr("pyomo_adc.levels.top.WORK", 1.0)
    random = np.random.default_rng(0)
    shares = random.integers(0, 100, (3, 20))
    goals = shares @ random.integers(0, 2, 20)  # so some choice misses nothing
    m = pyo.ConcreteModel()
    m.open = pyo.Var(within=pyo.Binary)
    m.z = pyo.Var(range(20), within=pyo.Binary)
    m.miss = pyo.Var(range(3), bounds=(0, None))
    m.split = pyo.ConstraintList()
    for i, sign in itertools.product(m.miss, (1, -1)):
        m.split.add(sign * (sum(shares[i, j] * m.z[j] for j in m.z) - goals[i]) <= m.miss[i])
    m.stage = adc.OptimalValue([3, 5])
    for demand, stage in m.stage.items():
        stage.trucks = pyo.Var(within=pyo.Integers, bounds=(0, 9))
        stage.enough = pyo.Constraint(expr=2 * stage.trucks >= demand - 2 * m.open)
        stage.cost = pyo.Objective(expr=stage.trucks)
    later = sum(stage.expr for stage in m.stage.values())
    m.cost = pyo.Objective(expr=sum(m.miss.values()) - 50 * m.open + later)
    record = solve(m).adc
    best = -50 + 1 + 2
    assert record.bound <= best + 1e-6
    assert record.status != "optimal" or record.objective == pytest.approx(best)


@pytest.mark.parametrize("widening", [shapes.LINEAR_WIDENING, shapes.WIDENING])
@pytest.mark.parametrize("seed", [379, 413, 450, 456])
def test_a_value_at_the_end_of_its_range_leaves_the_master_feasible(monkeypatch, seed, widening):
    """A constraint reads one value, so each stays a column with the bounds of its range. With the
    wider range, HiGHS at first calls the master infeasible."""
    monkeypatch.setattr(shapes, "LINEAR_WIDENING", widening)
    random = np.random.default_rng(seed)
    prices = random.integers(-5, 6, 2)
    own, outer = (random.integers(-3, 4, (3, 2, 2)) for _ in range(2))
    sides = random.integers(-1, 7, (3, 2))
    costs = random.integers(-4, 5, (3, 2))
    weights = random.uniform(0.1, 2, 3)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.stage = adc.OptimalValue(range(3))
    for at, stage in m.stage.items():
        stage.y = y = pyo.Var(range(2), within=pyo.Integers, bounds=(0, 3))
        stage.rows = pyo.ConstraintList()
        for left, right, side in zip(own[at], outer[at], sides[at], strict=True):
            stage.rows.add(sum(left[j] * y[j] + right[j] * m.x[j] for j in y) <= side)
        stage.cost = pyo.Objective(expr=sum(costs[at, j] * y[j] for j in y))
    m.cap = pyo.Constraint(expr=m.stage[0].expr <= 100)
    later = sum(weights[at] * stage.expr for at, stage in m.stage.items())
    m.cost = pyo.Objective(expr=sum(prices[j] * m.x[j] for j in m.x) + later)
    extensive = milp(
        np.append(prices, weights[:, None] * costs),
        constraints=(np.hstack([np.vstack(outer), block_diag(*own)]), -np.inf, sides.ravel()),
        bounds=(0, [1] * 2 + [3] * 6),
        integrality=[0] * 2 + [1] * 6,
    )
    assert proved(m) == pytest.approx(extensive.fun, rel=2e-4)


@pytest.mark.parametrize("lower", [None, 0])
def test_a_value_whose_parts_cancel_meets_a_limit_of_zero(lower):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Integers, bounds=(-1, 2))
    m.inner = b = adc.OptimalValue()
    b.z = pyo.Var(range(2), within=pyo.Integers, bounds=(1, 2))
    b.cost = pyo.Objective(expr=0.1 * b.z[0] + 0.2 * b.z[1] + 0.3 * m.x)
    m.limit = pyo.Constraint(expr=(lower, b.expr, 0))
    m.cost = pyo.Objective(expr=m.x)
    record = solve(m, time_limit=5).adc
    assert (record.status, record.objective) == ("optimal", -1)
