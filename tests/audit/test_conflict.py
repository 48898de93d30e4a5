"""A proof of infeasibility names what conflicts, and a feasible set has none, however thin."""

import pyomo.environ as pyo
import pytest

from pyomo_adc.audit.conflict import Among
from tests.audit.points import At, Units, in_any_units

anywhere = pytest.mark.parametrize("among", Among)


@anywhere
@in_any_units
def test_only_the_conflicting_rows_and_bounds_are_named(among, units):
    rows = [lambda x, y, z: z - x - 9, lambda x, y, z: 3 - x + y]
    at = At([1, -1, 0], units, rows=rows, bounds=[(0, 1), (-1, 1), (0, 1)])
    assert at.conflict(among) == [
        "'row[1]'",
        "the lower bound of 'x[1]'",
        "the upper bound of 'x[0]'",
    ]


@anywhere
@in_any_units
def test_either_side_of_an_equality_may_conflict(among, units):
    at = At([1, 0.5], units, equal=[lambda x, y: x + y - 1, lambda x, y: x + y - 2])
    assert sorted(at.conflict(among)) == ["'equal[0]'", "'equal[1]'"]


@in_any_units
def test_a_disc_and_a_half_plane(units):
    rows = [lambda x, y: x**2 + y**2 - 2, lambda x, y: 2.01 - x - y]
    at = At([1, 1], units, rows=rows)
    assert at.conflict(Among.ALL) == ["'row[0]'", "'row[1]'"]
    assert at.conflict(Among.AFFINE) is None


#: Each has a feasible point, and is shown to the audit at one that is not.
FEASIBLE = {
    "a thin strip": ([0, 0], [lambda x, y: x + y - 1 - 1e-9, lambda x, y: 1 - x - y]),
    "a line": ([0, 0], [lambda x, y: x + y - 1, lambda x, y: 1 - x - y]),
    "a far wedge": ([0, 0.5], [lambda x, y: x - y + 1, lambda x, y: y - (1 + 1e-9) * x]),
    "a point": ([1.1, 1.1], [lambda x, y: x**2 + y**2 - 2, lambda x, y: 2 - x - y]),
    "a far epigraph": ([1, 1], [lambda x, y: x**2 - y, lambda x, y: 1e4 - x]),
    "a far exponential": ([1, 1], [lambda x, y: pyo.exp(x) - y, lambda x, y: 30 - x]),
    "outside a disc": ([0, 0], [lambda x, y: 1 - x**2 - y**2]),
}


@anywhere
@pytest.mark.parametrize(("x", "rows"), FEASIBLE.values(), ids=FEASIBLE)
@in_any_units
def test_a_feasible_set_has_no_proof(x, rows, among, units):
    assert At(x, units, rows=rows).conflict(among) is None


@pytest.mark.parametrize(("gap", "proved"), [(1e-8, False), (1e-5, True)])
def test_a_gap_that_the_tolerance_forgives_proves_nothing(gap, proved):
    at = At([1, 1], Units(), rows=[lambda x, y: x + y - 2, lambda x, y: 2 + gap - x - y])
    assert bool(at.conflict(Among.ALL)) == proved
