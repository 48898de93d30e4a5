"""The lifted models resolve a step of any length, in any units."""

from types import SimpleNamespace

import numpy as np
import pytest

from pyomo_adc.convex.affine import Affine
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.families.lifted import Lifted
from tests.inner import disguises
from tests.inner.disguises import evaluate, plain

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as in a solve

WRITINGS = [
    disguises.far_bounds,
    disguises.unused_large_cost,
    disguises.own_units,
    disguises.scaled_rows,
    disguises.scaled_cost,
]


def modelled_change(stack, totals, centre, step, side):
    """The change of one model over `step`. The subproblem's columns for the inputs are fixed."""
    program = Program()
    program.add_columns("x", len(step), centre + step, centre + step, centre, abs(step))
    model = SimpleNamespace(
        program=program, centre=centre, radius=abs(step), key=str, above=lambda functions: functions
    )
    shard = SimpleNamespace(stack=stack)
    lifted = Lifted(model, "f", np.arange(1), shard, totals.optima, np.full(len(step), np.nan))
    sign = 1.0 if side == "upper" else -1.0
    pieces = lifted.upper() if side == "upper" else lifted.lower(np.zeros(1))
    change = pieces.linear - (totals.values if side == "upper" else 0.0)
    program.add_cost(change * sign)
    program.add_squared_cost(Affine.stack(pieces.squares))
    solution = Subsolver().solve(program)
    if not solution.has_point:
        return sign * np.inf
    return sign * program.objective(solution.point) + (side == "lower") * totals.gradient @ step


@pytest.mark.parametrize("disguise", WRITINGS)
@pytest.mark.parametrize(("side", "fixed"), [("upper", "C"), ("lower", "A")])
@pytest.mark.parametrize("kind", ["small LP", "strict QP"])
def test_a_tiny_step_has_the_true_slope(kind, side, fixed, disguise):
    """With inputs on one side only, that side's model is the value itself."""
    for seed in range(12):
        random = np.random.default_rng(seed)
        case = plain(kind, random)
        case.u[:] = 0.0
        getattr(case, fixed)[:] = 0.0
        direction = random.uniform(0.5, 1, len(case.u)) * random.choice([-1, 1], len(case.u))
        values = [evaluate(case.stack(kind), t * direction).values[0] for t in (0, 1e-5, 2e-5)]
        if not np.isfinite(values).all():
            continue
        slope = (4 * values[1] - 3 * values[0] - values[2]) / 2e-5
        case = disguises.duplicate_rows(disguise(case, random), random)
        stack = case.stack(kind)
        change = modelled_change(stack, evaluate(stack, case.u), case.u, 1e-12 * direction, side)
        assert change / case.factor / 1e-12 == pytest.approx(slope, rel=1e-4, abs=1e-4), seed
