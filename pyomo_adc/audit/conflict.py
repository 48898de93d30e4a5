"""A proof that no point meets the convex rows and the bounds: Farkas's lemma on their tangents.

A convex row lies above its tangent at any point. So if `y >= 0` has `J'y = 0` and `y'rows > 0`,
no point meets them all. Each entry of `J'y` must vanish beside its own contributions, and `y'rows`
must exceed what `feasibility_tolerance` would forgive.
"""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from pyomo_adc.audit.balance import Allowed, Balance, Piece, balance
from pyomo_adc.audit.feasibility import rounding_room, tolerated_room
from pyomo_adc.audit.limits import Limits
from pyomo_adc.audit.stationarity import PASSES, SEPARATIONS
from pyomo_adc.audit.system import Site, System
from pyomo_adc.convex.affine import Affine, Vector, padded
from pyomo_adc.graph.curvature import AFFINE
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem, Role


class Among(Enum):
    """Which rows and bounds a proof may use. A tangent is looser than its row, so a proof from
    tangents may need rows that are not active."""

    AFFINE = auto()
    ACTIVE = auto()  # or violated
    ALL = auto()


def convex_part(problem: Problem, point: Evaluation) -> Problem:
    """The problem with only its convex constraints, all as inequalities, and no objective. They are
    the convex sides that have a value at `point`, and the known edges of inner problems' domains.
    """
    sides, rows = np.nonzero(problem.convex_sides & np.isfinite(problem.rows(point.values)))
    part = problem.with_only(rows)
    return replace(
        part,
        objective=Affine.constants(0.0),
        rows=part.rows * (1.0 - 2 * sides),
        roles=np.full(len(rows), Role.INEQUALITY),
    ).with_more(*point.source.domain())


def conflict(problem: Problem, point: Evaluation, limits: Limits, among: Among) -> list[str] | None:
    """The names of constraints and bounds whose tangents at `point` contradict each other, or None
    if no proof is found."""
    x = point.x
    site = Site(problem, point, limits.activity(x))
    part = convex_part(problem, point)
    rows = part.rows
    room = rounding_room(part, point, limits) + tolerated_room(part, point, limits)
    wanted = site.is_active(rows) | (among is not Among.ACTIVE)
    if among is Among.AFFINE:
        wanted = rows.largest((problem.graph.curvature != AFFINE) * 1.0) == 0
    placed = site.add(rows - room, wanted)
    bounds = site.add_bounds(everywhere=among is not Among.ACTIVE)
    local = site.local
    plain = System(local, Affine.constants(0.0))
    if not (plain.residuals > 0).any():
        return None
    system, found = _certificate(plain, limits.negligible(x))
    if not found.holds:
        return None
    used = found.multipliers > 0
    prices = system.prices(found.multipliers)
    involved = [part.names[row] for row in placed.which[used[placed.rows]].tolist()]
    involved += [name for slot, name in problem.definitions.items() if prices[local.defined[slot]]]
    listed = [_quoted(name) for name in involved]
    for bound in bounds.which[used[bounds.rows]].tolist():
        side = "lower" if bound < len(x) else "upper"
        listed.append(f"the {side} bound of '{problem.variable_names[bound % len(x)]}'")
    return list(dict.fromkeys(listed))


def _certificate(plain: System, negligible: Vector) -> tuple[System, Balance]:
    """Look for `y >= 0` with `J'y = 0` and `residuals'y = 1`. These are the stationarity conditions
    of the system that is returned, which has the residuals as one more column, of cost -1."""
    local = plain.local
    system = plain.with_column(plain.residuals, -1.0)
    steps = padded(negligible, system.width)
    last = np.arange(system.width) == system.width - 1
    for _ in range(SEPARATIONS):
        piece = Piece(~system.rows.optional, system.rows.equal)
        lengths = system.completed(last * 1.0)
        found = balance(system, piece, lengths, Allowed(steps), PASSES)
        direction = system.widened(found.direction)
        if found.holds or not sum(separate(direction) for separate in local.separators):
            break
        system = System(local, system.objective)
    return system, found


def _quoted(name: object) -> str:
    """A component's name in quotes; a description as it is."""
    return str(name) if str(name).startswith("the ") else f"'{name}'"
