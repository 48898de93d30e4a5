"""A quasi-Newton descent on smoothed quantiles and counts.

Among many scenarios, the kinks of a quantile lie so close together that exact steps are tiny. And a
count is flat wherever no scenario is at its threshold.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np
from scipy import optimize

from pyomo_adc.algorithm.descent import Aim
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.graph.protocols import Smoothable
from pyomo_adc.search.strategy import OPENING, Strategy

SOFTNESSES = (0.9, 0.5, 0.25, 0.12, 0.06)  # the last spans about twenty scenarios, or more
STEPS = 40  # for each softness; the exact descent does the rest
SETTLED = 1e-6  # of the objective's change across the box
NEARLY = 1e-4  # of a row's change across the box: the exact descent mends such a violation
INSIDE = 1e-9  # of the box: on a bound, a root or a logarithm has no slope
MOST_VARIABLES = 200  # SLSQP is dense: past these, one step takes as long as an LP
MOST_ROWS = 1000


class _Undefined(Exception):
    """A term has no finite value or slope at a trial point."""


class Smoothing(Strategy):
    """SLSQP from the start, with less and less smoothing. The local method takes over."""

    name = "smoothing"

    def priority(self) -> float | None:
        search = self.search
        problem = self.problem
        evaluators = search.shared.graph.evaluators
        self._evaluators = [each for each in evaluators if isinstance(each, Smoothable)]
        is_small = len(problem.lower) <= MOST_VARIABLES and len(problem.rows) <= MOST_ROWS
        if search.has_integers or problem.responses or not search.shared.context.exact:
            return None
        is_useful = any(each.gains_by_smoothing for each in self._evaluators)
        return OPENING if is_small and is_useful and search.settings.effort else None

    def run(self) -> Iterator[None]:
        search = self.search
        x = search.best_x
        for softness in SOFTNESSES:
            with ExitStack() as stack:
                for evaluator in self._evaluators:
                    stack.enter_context(evaluator.smoothed(softness))
                try:
                    x = self._descended(x)
                except _Undefined:
                    break
        search.descend(x, Aim.ROUGH)
        yield

    def _descended(self, start: Vector) -> Vector:
        """SLSQP's best iterate, since its last may be far off. It sees each variable in units of
        its box, and each function in units of its change across that."""
        problem = self.problem
        run = self.search.run
        low, high = self.search.starts.box
        lengths = positive(high - low)
        functions = Affine.stack([problem.objective, problem.rows])
        last: dict[bytes, tuple[Vector, Vector]] = {}

        def at(z: Vector) -> tuple[Vector, Vector]:
            if z.tobytes() not in last:
                point = run.evaluate(start + z * lengths, 0.0)
                slopes = point.tangents(functions).to_sparse(problem.graph.size).toarray()
                if not (point.is_finite and np.isfinite(slopes).all()):
                    raise _Undefined
                last.clear()
                last[z.tobytes()] = (
                    functions(point.values),
                    slopes[:, problem.graph.variables] * lengths,
                )
            return last[z.tobytes()]

        inside = INSIDE * (problem.lower < problem.upper)
        lower = (problem.lower - start) / lengths + inside
        upper = (problem.upper - start) / lengths - inside
        origin = np.clip(0.0, lower, upper)
        values, slopes = at(origin)
        units = positive(np.linalg.norm(slopes, axis=1))
        kinds = {"eq": problem.equal, "ineq": ~problem.equal}
        rows = {kind: 1 + np.flatnonzero(marks) for kind, marks in kinds.items() if marks.any()}
        # As rows, since older versions of SciPy warn whenever a bound is missed by rounding.
        ends = np.append(-lower, upper)
        is_finite = np.isfinite(ends)
        normals = np.vstack([np.eye(len(start)), -np.eye(len(start))])[is_finite]
        box = {
            "type": "ineq",
            "fun": lambda z: normals @ z + ends[is_finite],
            "jac": lambda z: normals,
        }
        iterates: list[tuple[float, float, bytes]] = []

        def note(z: Vector) -> None:
            levels = at(z)[0] / units
            misses = np.where(problem.equal, np.abs(levels[1:]), levels[1:])
            iterates.append((misses.max(initial=NEARLY), levels[0], z.tobytes()))

        note(origin)
        found = optimize.minimize(
            lambda z: ((at(z)[0][0] - values[0]) / units[0], at(z)[1][0] / units[0]),
            origin,
            jac=True,
            method="SLSQP",
            constraints=[
                {
                    "type": kind,
                    "fun": lambda z, own=own: -at(z)[0][own] / units[own],
                    "jac": lambda z, own=own: -at(z)[1][own] / units[own, None],
                }
                for kind, own in rows.items()
            ]
            + [box],
            callback=note,
            options={"maxiter": STEPS, "ftol": SETTLED},
        )
        note(found.x)
        return problem.clipped(start + np.frombuffer(min(iterates)[2]) * lengths)
