"""Values, multipliers and cuts are exact, however a block is written."""

from dataclasses import replace

import numpy as np
import pytest

from pyomo_adc.inner.matrices import times, transposed
from pyomo_adc.inner.sharding import shards_of
from pyomo_adc.inner.stack import Stack
from tests.inner import disguises
from tests.inner.disguises import DISGUISES, KINDS, NEED_AN_OPTIMUM, evaluate, plain

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as in a solve


def check_conditions(stack, optima):
    """Assert the optimality conditions, each to the rounding of its own parts."""
    u = optima.inputs
    y = optima.y
    mu = optima.mu
    nu = optima.nu
    active = stack.active(optima)
    assert (active.at_upper | (nu <= 0)).all()
    assert (active.at_lower | (nu >= 0)).all()
    rounding = 1e-13 * (times(abs(stack.A), abs(u) + 1e-3) + times(abs(stack.B), abs(y)))
    assert (optima.activity <= stack.hi + rounding).all()
    assert (optima.activity >= np.where(mu > 0, stack.hi, stack.lo) - rounding).all()
    pairs = (stack.C, u), (transposed(stack.B), mu), (transposed(stack.R), times(stack.R, y))
    gradient = stack.c + nu + sum(times(matrix, vector) for matrix, vector in pairs)
    parts = abs(stack.c) + times(abs(stack.C), abs(u) + 1e-3) + times(abs(pairs[1][0]), abs(mu))
    parts += times(transposed(abs(stack.R)), times(abs(stack.R), abs(y)))
    assert (abs(gradient) <= 1e-13 * parts).all()


def check(kind, seed, chosen):
    """Assert that a random block keeps SciPy's value under the `chosen` disguises."""
    random = np.random.default_rng(seed)
    case = plain(kind, random)
    expected = case.by_scipy()
    if np.isnan(expected):
        return
    for disguise in chosen:
        if np.isfinite(expected) or disguise not in NEED_AN_OPTIMUM:
            case = disguise(case, random)
    stack = case.stack(kind)
    totals = evaluate(stack, case.u)
    lost = 1e-14 * abs(case.constant / case.factor) + 1e-7 * (disguises.moved_origins in chosen)
    found = (totals.values[0] - case.constant) / case.factor
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-8 + lost), seed
    if np.isfinite(expected) and not totals.cuts:
        check_conditions(stack, totals.optima)


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("kind", KINDS)
def test_one_disguise(kind, disguise):
    for seed in range(8):
        check(kind, seed, [disguise])


@pytest.mark.parametrize("kind", KINDS)
def test_several_disguises(kind):
    random = np.random.default_rng(0)
    for seed in range(8, 32):
        check(kind, seed, [each for each in DISGUISES[1:] if random.random() < 0.4])


@pytest.mark.parametrize("kind", KINDS)
def test_hot_starts_and_cuts_along_a_path(kind):
    """Each cut excludes its own point, and no point that has a value."""
    for seed in range(6):
        random = np.random.default_rng(seed)
        case = plain(kind, random)
        written = disguises.scaled_rows(disguises.own_units(case, random), random)
        (shard,) = shards_of(written.stack(kind), np.zeros(1, dtype=np.intp), np.ones(1))
        cuts = []
        inside = []
        for u in random.integers(-4, 5, (6, len(case.u))) / 2:
            totals = shard(u, np.ones(len(u)), np.zeros(1), True)
            expected = replace(case, u=u).by_scipy()
            assert np.isnan(expected) or totals.values[0] == pytest.approx(expected, abs=1e-8)
            assert len(totals.cuts) == np.isinf(totals.values[0])
            assert all(cut.slopes @ u + cut.constant > 0 for cut in totals.cuts)
            cuts += totals.cuts
            inside += [] if totals.cuts else [u]
        for cut in cuts:
            for u in inside:
                assert cut.slopes @ u + cut.constant <= 1e-13 * (abs(cut.slopes) @ abs(u))


@pytest.mark.parametrize("kind", ["small LP", "strict QP", "flat QP"])
def test_a_block_does_not_feel_its_neighbours(kind):
    for seed in range(6):
        random = np.random.default_rng(seed)
        case = plain(kind, random)
        blocks = [disguises.scaled_rows(disguises.own_units(case, random), random) for _ in "abcd"]
        values = evaluate(Stack.joined([each.stack(kind) for each in blocks]), case.u).optima.value
        assert values == pytest.approx(np.full(4, case.by_scipy()), abs=1e-8)
