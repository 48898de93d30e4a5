"""The plain method against steps in closed form: (30), (29), (39), the tightening and (Feas)."""

from itertools import count
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_adc as adc
from benchmarks.disguises.cases import Case
from benchmarks.disguises.judge import run
from benchmarks.instances import dc
from tests.support import scalar, solve

WEIGHT = 5
TOLERANCE = 1e-2


class Step(NamedTuple):
    """One solve of (30) in outer iteration `k`, in one variable."""

    k: int
    centre: float
    new: float

    @property
    def length(self):
        return abs(self.new - self.centre)


def gamma(k):
    """The default schedule's `gamma_k`, which is `epsilon_k` and `delta_k` too."""
    return (k + 1) ** -1.5


def algorithm_1(x, solution, smoothness=lambda k: 0, tail=lambda k: 0, weight=WEIGHT):
    """The steps where `solution(centre, k)` solves (30), and no model errs by epsilon."""
    steps = []
    for k in count():
        longest = gamma(k) / (weight + smoothness(k))
        steps.append(Step(k, x, solution(x, k)))
        while steps[-1].length > longest:
            x = steps[-1].new
            steps.append(Step(k, x, solution(x, k)))
        if max(tail(k) + gamma(k), longest) <= TOLERANCE:
            return steps


def plain(m, **options):
    return solve(m, method="plain", iteration_limit=500, **options).adc


def column(found, name):
    """One field of every entry of the history."""
    return [row[name] for row in found.history]


def assert_takes(m, steps, **options):
    """Check that the plain method takes exactly these steps, and return its certificate."""
    found = plain(m, **options)
    assert found.status == "locallyOptimal"
    assert column(found, "k") == [step.k for step in steps]
    assert column(found, "step_length") == approx([step.length for step in steps], abs=1e-5)
    assert m.x.value == approx(steps[-1].new, abs=1e-5)
    return found.certificate


@pytest.mark.parametrize("weight", [None, 0.5, 20])
def test_proximal_steps_on_a_smooth_difference(weight):
    """At `c > 0`, (30) is `6 x - (2 c + 4) + lambda (x - c) = 0`, and `h` has `l = 2`."""
    m = scalar(None, 3)
    m.f = adc.DifferenceOfConvex(g=adc.maximum(3 * (m.x - 1) ** 2, -m.x), h=m.x**2 - 2 * m.x)
    m.cost = pyo.Objective(expr=m.f.expr)
    w = weight or WEIGHT
    steps = algorithm_1(3, lambda c, k: ((2 + w) * c + 4) / (6 + w), lambda k: 2, weight=w)
    certificate = assert_takes(m, steps, proximal_weight=weight)
    assert certificate.k == 21
    assert certificate.eta == approx((w + 2) * steps[-1].length, rel=1e-3)
    assert certificate.beta == approx(steps[-1].length, rel=1e-3)


def test_a_light_weight_delays_the_stop():
    """With `l = 0`, (39) asks for `delta / lambda <= 0.01`."""
    m = scalar(lambda x: x**2 - 2 * abs(x), 3)
    steps = algorithm_1(3, lambda c, k: (2 + c / 4) / 2.25, weight=0.25)
    assert assert_takes(m, steps, proximal_weight=0.25).k == 54


@pytest.mark.parametrize(("slope", "levels"), [(19, [0, 1]), (21, [0, 0])])
def test_a_short_step_goes_on_while_its_model_errs(slope, levels):
    """The first step, from -0.1 to 0.05, is within `delta / lambda`. It errs by `slope / 20`."""
    m = scalar(lambda x: -0.75 * x - adc.maximum(0, slope * x), -0.1, (-1, 1))
    found = plain(m)
    assert found.history[0]["step_length"] == approx(0.15)
    assert column(found, "k")[:2] == levels


def test_an_envelope_shortens_the_steps():
    """`min x y, y >= x` has the envelope `(1 - gamma / 2) x^2`, and `l = 1 / gamma`."""
    m = scalar(None, 1.5, (0.5, 5))
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var()
    m.f.row = pyo.Constraint(expr=m.f.y >= m.x)
    m.f.cost = pyo.Objective(expr=m.x * m.f.y)
    m.cost = pyo.Objective(expr=2 * m.f.expr - 4 * m.x)

    def slope(x, k):
        return 2 * (2 - gamma(k)) * x - 4

    steps = algorithm_1(
        1.5, lambda c, k: c - slope(c, k) / (WEIGHT + 2 / gamma(k)), lambda k: 1 / gamma(k)
    )
    certificate = assert_takes(m, steps)
    assert certificate.eta == approx(abs(slope(steps[-1].centre, 21)), rel=1e-3)


def drifting_floor(start):
    """`1 - x - gamma <= 0`, tightened by `2 gamma`, is `x >= 1 + gamma`."""
    m = scalar(lambda x: x, start)
    m.f = adc.Approachable(g=lambda m, gamma: 1 - m.x - gamma, h=0, limit=1 - m.x, drift=2)
    m.floor = pyo.Constraint(expr=m.f.expr <= 0)
    return m


def test_the_tightening_holds_the_steps_back_and_delays_the_stop():
    steps = algorithm_1(
        2.05, lambda c, k: max(c - 1 / WEIGHT, 1 + gamma(k)), tail=lambda k: 2 * gamma(k)
    )
    certificate = assert_takes(drifting_floor(2.05), steps)
    assert certificate.k == 44
    assert certificate.beta == approx(2 * gamma(44))


def test_a_start_without_room_goes_through_feas():
    """It is truly feasible. Steps of `1 / lambda` on the violation take it to `1 + gamma_0`."""
    found = plain(drifting_floor(1.5))
    assert column(found, "kind")[:4] == ["feasibility"] * 3 + ["true"]
    assert column(found, "objective")[:4] == approx([1.7, 1.9, 2, 2])


def test_a_kink_of_h_is_no_success():
    """It starts at the apex of a norm, whose tangent is flat. So (29) and (39) hold there."""
    found = plain(dc.FAR_APART_FROM_TIE.model())
    assert found.status == "locallyOptimal"
    assert found.objective <= -1 + TOLERANCE


@pytest.mark.parametrize("constant_cost", np.logspace(6, 12, 4))
def test_steps_that_a_large_fixed_cost_hides_are_no_success(constant_cost):
    """The subsolver cannot resolve the rest of (30), so its steps may be short anywhere."""
    m = scalar(None, 0.3, (0, 1))
    m.y = pyo.Var(bounds=(0, 1), initialize=0.7)
    m.whole = pyo.Constraint(expr=m.x + m.y == 1)
    m.cost = pyo.Objective(expr=constant_cost * (m.x + m.y) - m.x**2)
    assert plain(m).status != "locallyOptimal" or m.x.value == approx(1, abs=TOLERANCE)


@pytest.mark.parametrize(
    ("case", "outcomes"),
    [
        ("approachable:plain:0", {"certified"}),  # a kink of h is near, behind a rise
        ("approachable:times_1e9:0", {"certified"}),  # the last step is a hair past a jump
        ("var_limit:paid_1e9:0", {"certified"}),  # one variable's cost hides the others
        ("bilevel:shared_paid_1e9:0", {"certified", "uncertified"}),  # a row has no interior
    ],
)
def test_disguised_models_get_true_statuses(case, outcomes):
    verdict = run(Case.named(case), method="plain", iteration_limit=500)
    assert verdict.outcome in outcomes, verdict.detail
