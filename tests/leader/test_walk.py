"""Random followers: each reported value is true, and no success has a descent nearby."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from tests.leader.games import Game
from tests.support import solve

MIXED = ["lp", "qp", "smooth"]


def checked(game, **units):
    m = game.model(**units)
    record = solve(m, effort=0).adc
    assert record.status == "locallyOptimal"
    game.check(m, record, units.get("unit_u", 1), units.get("unit_harm", 1))


@pytest.mark.parametrize("kinds", [["lp"], ["qp"], ["smooth"], MIXED], ids="+".join)
@pytest.mark.parametrize("seed, moves", [(0, "costs"), (1, "costs sides"), (2, "matrix")])
def test_random_followers(kinds, seed, moves):
    checked(Game(seed, kinds, moves, pull=seed), sense=(-1) ** seed)


@pytest.mark.parametrize("kind", MIXED)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_other_units(kind, unit):
    game = Game(3, [kind], "costs sides", count=4)
    checked(game, unit_u=unit, unit_y=1 / unit, unit_cost=unit, unit_harm=1 / unit)


@pytest.mark.parametrize("kind", ["lp", "qp"])
def test_many_followers_whose_sums_are_shortened(kind):
    checked(Game(4, [kind], "costs", count=30, pull=5))


def test_a_descent_that_needs_other_multipliers_of_a_smooth_follower():
    checked(Game(172, MIXED, "costs sides", whole=True, load=0.5))


def test_a_gain_by_the_tolerance_of_a_constraint_is_given_up():
    checked(Game(226, ["qp"], "costs sides", load=0.5))


def test_followers_whose_variables_are_all_zero_but_for_noise():
    checked(Game(2, MIXED, "costs sides", whole=True))


def test_noise_in_tiny_units_does_not_keep_the_walk_from_the_optimum():
    """Whether the audit then passes depends on the linear algebra's last digits."""
    game = Game(46, ["smooth"], "costs matrix sides")
    m = game.model(unit_u=1e3, unit_y=1e-6, unit_harm=1e-6)
    record = solve(m, effort=0).adc
    game.check(m, record, 1e3, 1e-6)
    line = minimize_scalar(lambda u: game.best(np.array([u, 0.0])), bounds=(1.5, 1.8))
    assert record.objective == pytest.approx(1e-6 * line.fun, rel=1e-6)


def test_a_tie_with_a_vertex_at_the_origin_favours_the_leader():
    checked(Game(737, ["lp"], "costs"), unit_y=1e6, unit_cost=1e-3, unit_harm=1e3)
