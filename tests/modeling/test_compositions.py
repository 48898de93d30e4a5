"""Compositions of distributions, against NumPy formulas, grids and linear programs."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse

import pyomo_adc as adc
from tests.families.conformance import check

COUNT = 30  # scenarios
KINDS = ("var", "cvar", "probability")
LEVEL = 0.8


def solve(m, **options):
    return pyo.SolverFactory("prox_adc").solve(m, **options).adc


def nesting(variables, random, steps=6, count=COUNT):
    """A random composition that shares its parts, and a NumPy function for its values."""

    def leaf():
        slopes = random.normal(size=(count, len(variables)))
        constants = random.normal(size=count)
        table = sparse.csr_array(slopes) if random.random() < 0.3 else slopes
        return adc.Sampled(table, variables, constants), lambda x: slopes @ x + constants

    def combined(kind, left, right):
        (a, f), (b, g) = left, right
        array, number = random.normal(size=count), random.normal()
        return [
            (adc.maximum(a, b), lambda x: np.maximum(f(x), g(x))),
            (adc.minimum(array, a, b), lambda x: np.minimum(array, np.minimum(f(x), g(x)))),
            (abs(a) - b / 2, lambda x: abs(f(x)) - g(x) / 2),
            (array + number * a + b, lambda x: array + number * f(x) + g(x)),
            (array * adc.maximum(a, variables[0]), lambda x: array * np.maximum(f(x), x[0])),
            (b - adc.minimum(adc.maximum(a, 0), 1), lambda x: g(x) - np.clip(f(x), 0, 1)),
            (variables[1] - abs(a - b), lambda x: x[1] - abs(f(x) - g(x))),
        ][kind]

    made = [leaf(), leaf()]
    for kind in random.integers(7, size=steps):
        made.append(combined(kind, made[-1], made[random.integers(len(made) - 1)]))
    return made[-1]


def measure(kind, losses, chances):
    if kind == "probability":
        return chances[losses <= 0].sum()
    order = np.argsort(losses)
    var = losses[order][np.searchsorted(np.cumsum(chances[order]), LEVEL - 1e-12)]
    return var if kind == "var" else var + chances @ np.maximum(losses - var, 0) / (1 - LEVEL)


def random_term(kind, variables, random):
    """A term on a random composition, as a loss or a gain, and a NumPy function for its value."""
    law, values = nesting(variables, random)
    chances = random.dirichlet(np.full(COUNT, 3.0))
    side, sign = (("loss", 1), ("gain", -1))[random.integers(2)]
    given = {side: law, "probabilities": chances}
    if kind == "probability":
        return adc.Probability(**given), lambda x: measure(kind, sign * values(x), chances)
    term = adc.ValueAtRisk if kind == "var" else adc.ConditionalValueAtRisk
    return term(level=LEVEL, **given), lambda x: sign * measure(kind, sign * values(x), chances)


def box(size=2):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-1, 1), initialize=0.1)
    return m


def point(m):
    return np.array([each.value for each in m.x.values()])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_values_and_models_of_random_nestings(kind, seed):
    gamma = 0.1 if kind == "probability" else 0.1 * (seed % 2)
    check(lambda m, random: random_term(kind, m.x, random), seed, gamma)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_success_has_no_better_neighbour(sense, kind, seed):
    m = box()
    m.term, truth = random_term(kind, m.x, np.random.default_rng(seed))
    m.goal = pyo.Objective(expr=m.term.expr, sense=sense)

    result = solve(m, effort=0)

    x = point(m)
    assert result.objective == pytest.approx(truth(x))
    assert result.status in ("optimal", "locallyOptimal")
    angles = np.linspace(0, 2 * np.pi, 90)
    near = np.clip(x + 1e-5 * np.c_[np.cos(angles), np.sin(angles)], -1, 1)
    assert min(int(sense) * (truth(y) - truth(x)) for y in near) > -1e-7
    if result.status == "optimal":
        grid = itertools.product(np.linspace(-1, 1, 21), repeat=2)
        assert min(int(sense) * (truth(np.array(y)) - truth(x)) for y in grid) > -1e-6


@pytest.mark.parametrize("method", ["accelerated", "plain"])
def test_cvar_of_a_convex_composition_is_solved_as_its_linear_program(method):
    count = 300 if method == "accelerated" else COUNT
    random = np.random.default_rng(0)
    slopes, constants = random.normal(size=(2, count, 2)), random.normal(size=(2, count))
    m = box()
    first, second = (adc.Sampled(s, m.x, c) for s, c in zip(slopes, constants, strict=True))
    m.tail = adc.ConditionalValueAtRisk(gain=adc.minimum(first, 0) - abs(second), level=LEVEL)
    m.goal = pyo.Objective(expr=m.tail.expr, sense=pyo.maximize)

    result = solve(m, method=method)

    # The loss is the largest of four affine functions. The columns are x, t and the excesses.
    signs = list(itertools.product((0, -1), (1, -1)))
    rows = [np.c_[a * slopes[0] + b * slopes[1], -np.ones(count), -np.eye(count)] for a, b in signs]
    best = optimize.linprog(
        np.r_[0, 0, 1, np.full(count, 1 / count / (1 - LEVEL))],
        np.vstack(rows),
        np.concatenate([-a * constants[0] - b * constants[1] for a, b in signs]),
        bounds=[(-1, 1)] * 2 + [(None, None)] + [(0, None)] * count,
    )
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-best.fun, rel=1e-5)


def test_cvar_of_a_nonconvex_composition_is_not_called_optimal():
    m = box(1)
    m.x[0] = 0.4
    shifted = adc.Sampled([1, 1], m.x, [0, 0.01])
    valleys = adc.minimum(abs(shifted - 0.5), abs(shifted + 0.5) - 0.1)
    m.tail = adc.ConditionalValueAtRisk(loss=valleys, level=0.5)
    m.goal = pyo.Objective(expr=m.tail.expr)

    assert solve(m, effort=0).status == "locallyOptimal"
    assert m.x[0].value == pytest.approx(0.495)


def test_a_start_on_a_concave_kink_is_left():
    m = box(1)
    m.x[0] = 0
    spread = adc.Sampled([1, 2, 3], m.x)
    m.risk = adc.ValueAtRisk(loss=adc.maximum(spread, 0) - abs(spread) + np.arange(3), level=0.5)
    m.goal = pyo.Objective(expr=m.risk.expr)

    assert solve(m, effort=0).objective == pytest.approx(-1)


def layers(count):
    """Two layers of reinsurance, with the kept loss as a composition and as a NumPy function."""
    claims = np.random.default_rng(0).lognormal(size=(count, 2))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 6), initialize=0.5)
    excess = [adc.Sampled(-np.ones(count), [m.x[j]], claims[:, j]) for j in m.x]
    kept = claims.sum(axis=1) - sum(adc.minimum(adc.maximum(each, 0), 3) for each in excess)
    return m, kept, lambda x: (claims - np.clip(claims - x, 0, 3)).sum(axis=1)


@pytest.mark.parametrize("method", ["accelerated", "plain"])
def test_a_chance_constraint_on_layers(method):
    m, kept, values = layers(40)
    m.safe = adc.Probability(loss=kept, threshold=3)
    m.limit = pyo.Constraint(expr=m.safe.expr >= 0.9)
    m.goal = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)

    result = solve(m, method=method)

    assert result.feasible
    assert (values(point(m)) <= 3 + 1e-12).mean() >= 0.9
    grid = np.array(list(itertools.product(np.linspace(0, 6, 61), repeat=2)))
    best = max(x.sum() for x in grid if (values(x) <= 3).mean() >= 0.9)
    assert result.objective >= (best - 1e-6 if method == "accelerated" else 1.5)


def test_memory_stays_in_step_with_the_data():
    count = 20_000
    m, kept, _ = layers(count)
    m.risk = adc.ValueAtRisk(loss=kept, level=0.99)
    m.goal = pyo.Objective(expr=m.risk.expr - 0.3 * (m.x[0] + m.x[1]))
    tracemalloc.start()
    try:
        assert solve(m, effort=0).feasible
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1000 * count


def test_a_deep_chain_is_evaluated_cloned_and_pickled():
    demands = np.random.default_rng(0).uniform(0, 0.3, (200, 5))
    m = box(1)
    stock, expected = adc.Sampled(np.ones(5), m.x), np.full(5, 0.1)
    for demand in demands:
        stock = adc.minimum(abs(stock + m.x[0] - demand), 0.2)
        expected = np.minimum(abs(expected + 0.1 - demand), 0.2)
    m.worst = adc.ValueAtRisk(loss=stock, level=1)

    for twin in (m.clone(), pickle.loads(pickle.dumps(m)), m):
        assert pyo.value(twin.worst.expr) == pytest.approx(expected.max())
        twin.x[0] = 1
        assert pyo.value(twin.worst.expr) == pytest.approx(0.2)


def test_labels_params_and_new_data():
    m = box(1)
    m.rate = pyo.Param(initialize=2, mutable=True)
    m.fee = pyo.Param(["wet", "dry"], initialize={"wet": 1, "dry": 5}, mutable=True)
    law = adc.Sampled(pd.Series({"dry": 10, "wet": -30}), m.x)
    loss = pd.Series({"wet": 20, "dry": 10}) + m.rate * abs(law) - adc.minimum(law, m.fee)
    m.risk = adc.ValueAtRisk(loss=loss, level=0.5)
    assert (pyo.value(m.risk.expr), m.risk.beyond()) == (pytest.approx(11), ["wet"])

    m.rate, m.fee["dry"] = -1, 0
    assert pyo.value(m.risk.expr) == pytest.approx(9)
    m.risk.set_data(gain=loss / m.fee)
    with pytest.raises(adc.ModelError, match="divided by 0"):
        pyo.value(m.risk.expr)
    m.fee["dry"] = 0.25
    assert pyo.value(m.risk.expr) == pytest.approx(35)


@pytest.mark.parametrize("floor", [0, -np.inf])
def test_a_loss_that_cancels_to_its_threshold_meets_it(floor):
    claims = np.random.default_rng(0).uniform(1, 50, 200)
    m = box(1)
    ceded = adc.minimum(adc.maximum(adc.Sampled(-np.ones(200), m.x, claims), floor), 100)
    m.within = adc.Probability(loss=claims - ceded, threshold=m.x[0])
    m.goal = pyo.Objective(expr=m.within.expr)

    assert pyo.value(m.within.expr) == 1
    assert solve(m, effort=0).objective == 1


def test_an_unlimited_layer():
    m = box(1)
    layer = adc.minimum(adc.maximum(adc.Sampled([-10, 30], m.x), 0), np.inf)
    m.worst = adc.ValueAtRisk(loss=layer, level=1)
    assert pyo.value(m.worst.expr) == pytest.approx(3)


def test_the_transformations():
    m, kept, values = layers(20)
    m.tail = adc.ConditionalValueAtRisk(loss=kept, level=LEVEL)
    m.goal = pyo.Objective(expr=m.tail.expr)
    with pytest.raises(adc.ModelError, match="'tail' has a distribution with inner maxima"):
        pyo.TransformationFactory("adc.exact").create_using(m)

    convex = pyo.TransformationFactory("adc.majorize").create_using(m)
    bound = solve(convex).objective
    start, end = (measure("cvar", values(point(each)), np.full(20, 0.05)) for each in (m, convex))
    assert end - 1e-6 <= bound < start


def test_refusals():
    m = box(1)
    law, normal = adc.Sampled([1, 2], m.x), adc.Normal(0, 1, m.x)
    for make in (lambda: law + normal, lambda: normal - [1, 2], lambda: normal * [1, 2]):
        with pytest.raises(adc.ModelError, match="Normal distribution has no scenarios"):
            make()
    with pytest.raises(adc.ModelError, match="factor"):
        law * law
    m.layer = adc.ValueAtRisk(loss=law - abs(law), level=0.5)
    with pytest.raises(adc.ModelError, match="not linear"):
        m.layer.contributions()
    m.risk = adc.ValueAtRisk(loss=abs(law) + np.ones(3), level=0.5)
    with pytest.raises(adc.ModelError, match="3 entries where 2 are needed"):
        pyo.value(m.risk.expr)
