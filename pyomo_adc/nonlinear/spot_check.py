"""Looking for a point at which an inner problem is not convex. Finding none proves nothing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.factors import root
from pyomo_adc.errors import NotConvex
from pyomo_adc.graph.atoms.atom import Interval
from pyomo_adc.graph.atoms.smooth import (
    EIGENVALUE_FLOOR,
    EIGENVALUE_SHARE,
    LARGEST_DENSE,
    bends_down,
)
from pyomo_adc.graph.formula import JETS
from pyomo_adc.graph.jet import Jet
from pyomo_adc.inner.probes import probes
from pyomo_adc.nonlinear.problem import Limit, Parametric

CORNERS = 6  # random ones, besides the lowest and the highest
INSIDE = 1e-6  # of the box: a corner is moved in by this, since it may be a pole
FALLING = 1e-9  # of a gradient's largest entry: a smaller negative slope is rounding


def check_at_seeded_points(problem: Parametric, inputs: Mapping[int, Interval]) -> None:
    """Apply `check_at` within the bounds. `inputs` has those of the inputs, by slot."""
    own = problem.first_kink
    ranges = np.reshape(list(inputs.values()), (-1, 2))
    lower = np.append(ranges[:, 0], problem.lower[:own])
    upper = np.append(ranges[:, 1], problem.upper[:own])
    slots = [*inputs, *(~np.arange(own)).tolist()]
    with np.errstate(all="ignore"):
        for point in _points(lower, upper):
            values = dict(zip(slots, point.tolist(), strict=True))
            for at, kink in enumerate(problem.kinks):
                values[~(own + at)] = kink.value_at(values)
            check_at(problem, values)


def check_at(problem: Parametric, values: dict[int, float]) -> None:
    """Raise `NotConvex` unless the problem is convex in its variables at these slots' values.

    Each function needs a semidefinite Hessian and must not fall as a kink rises. An equality must
    be linear and free of kinks. A function with no finite value there is skipped.
    """
    for part in problem.curved_parts:
        slots = [slot for slot in part.body.slots if slot < 0]
        places = {slot: at for at, slot in enumerate(slots)}
        kinks = [places[slot] for slot in problem.kinks_in(part)]
        seeds = [
            Jet(values[slot], {places[slot]: 1.0}, {}) if slot < 0 else float(values[slot])
            for slot in part.body.slots
        ]
        value, gradient, hessian = Jet.total(part.body.replay(JETS, seeds)).arrays(len(slots))
        if not np.isfinite(value):
            continue
        if part.is_equality and (kinks or hessian.data.any()):
            raise nonlinear_equality(problem, part)
        falls_with_kink = (gradient[kinks] < -FALLING * np.abs(gradient).max(initial=0.0)).any()
        if falls_with_kink or _bends_down(sparse.coo_array(hessian)):
            raise _not_convex(problem, part)


def nonlinear_equality(problem: Parametric, part: Limit) -> NotConvex:
    """The error for an equality that is not linear in the inner variables."""
    return NotConvex(
        f"'{part.name}' is a nonlinear equality, so the inner problem '{problem.name}' is not "
        "convex. Make it linear in the inner variables, or an inequality."
    )


def _bends_down(hessian: sparse.coo_array) -> bool:
    """Whether the Hessian has a clearly negative eigenvalue. A large one is tested by factoring."""
    size = hessian.shape[0]
    if size <= LARGEST_DENSE or not (hessian.data.any() and np.isfinite(hessian.data).all()):
        return bends_down(hessian)
    ridge = EIGENVALUE_SHARE * abs(hessian).sum(axis=0).max() + EIGENVALUE_FLOOR
    return root(sparse.csr_array(hessian + ridge * sparse.eye_array(size))) is None


def _not_convex(problem: Parametric, part: Limit) -> NotConvex:
    """The error for a cost or a limit that a point has shown not to be convex."""
    fault = f"its constraint '{part.name}' does not describe a convex set"
    if part is problem.cost:
        fault = (
            f"its objective '{part.name}' must be convex in the inner variables if minimised, "
            "and concave if maximised"
        )
    message = (
        f"The inner problem '{problem.name}' is not convex: {fault}. Change it, or bound its "
        "variables to where it is convex."
    )
    if any(slot >= 0 for slot in part.body.slots):
        message += " If an outer variable's sign decides the matter, bound it."
    return NotConvex(message)


def _points(lower: Vector, upper: Vector) -> Iterator[Vector]:
    """Seeded points inside the box, and then just inside some of its corners."""
    inside = np.array(probes(lower, upper))
    yield from inside
    low = np.where(np.isfinite(lower), lower, inside.min(axis=0))
    high = np.where(np.isfinite(upper), upper, inside.max(axis=0))
    ends = np.random.default_rng(0).integers(2, size=(CORNERS + 2, len(low)))
    ends[:2] = [[0], [1]]
    yield from low + np.abs(ends - INSIDE) * (high - low)
