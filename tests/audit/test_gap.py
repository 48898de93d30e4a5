"""Which differences between an objective and its bound count as no gap."""

import numpy as np

from pyomo_adc.audit.gap import accuracy
from tests.audit.points import At, in_any_units

pytestmark = in_any_units


def unseen(at, travel):
    return accuracy(at.problem, at.point, np.array(travel)) / at.units.cost


def test_a_huge_cost_on_a_slack_that_stayed_at_zero_hides_no_gap(units):
    at = At([2, 0], units, lambda x, slack: x + 1e13 * slack, bounds=[(0, 5), (0, 1)])
    assert unseen(at, [0, 0]) < 1e-6


def test_an_objective_at_zero_allows_the_solvers_tolerance(units):
    at = At([0, 0], units, lambda x, y: x + y, bounds=[(0, 1), (0, 1)])
    assert 0 < unseen(at, [0, 0]) < 1e-5
