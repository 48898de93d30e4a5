"""Inner problems with smooth convex costs and rows (the paper's Example 2.1), solved by Ipopt."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.ipopt_backend import Ipopt
from pyomo_adc.convex.program import Kind, Program, Rows
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.errors import ModelError, SolverFailure
from pyomo_adc.graph.atoms.smooth import bends_down
from pyomo_adc.graph.formula import Formula
from pyomo_adc.inner.matrices import one
from pyomo_adc.inner.results import Cut, Optima
from pyomo_adc.inner.shard import Shard, Solved
from pyomo_adc.inner.stack import Names, Stack

PROBES = 12  # random points at which curvature is checked


@dataclass
class SmoothProblem:
    """`linear` holds the bounds and the linear rows. In a formula, slot `~j` is `y[j]`."""

    linear: Stack
    cost: Formula
    rows: Sequence[tuple[str, Formula]]  # each is at most zero
    jointly_convex: bool = False  # otherwise the cost is concave in the inputs
    count = 1

    @property
    def inputs(self) -> Indices:
        return self.linear.inputs

    @property
    def names(self) -> Names:
        return self.linear.names

    def places(self, formula: Formula) -> Indices:
        """Where a formula's arguments are in the inputs followed by `y`."""
        inputs = self.inputs[0].tolist()
        return np.array(
            [inputs.index(s) if s >= 0 else len(inputs) + ~s for s in formula.slots], int
        )

    def qualifies(self, points: Sequence[Vector]) -> bool:
        """Whether it is implicitly convex-concave at these points, and Ipopt is installed."""
        inner = np.array(self.cost.slots) < 0
        hessians = [self._hessian(self.cost, point).tocsr() for point in points]
        self.jointly_convex = not any(bends_down(h.tocoo()) for h in hessians)
        outward = any(bends_down(sparse.coo_array(-h[~inner][:, ~inner])) for h in hessians)
        dented = any(bends_down(self._hessian(row, p)) for _, row in self.rows for p in points)
        return (self.jointly_convex or not outward) and not dented and bool(find_spec("cyipopt"))

    def _hessian(self, formula: Formula, point: Vector) -> Any:
        value, _, hessian = formula.derivatives(point[self.places(formula)])
        return hessian * float(np.isfinite(value))


def probes(lower: Vector, upper: Vector) -> list[Vector]:
    """Seeded points inside the bounds, within a few units of the origin where they allow it."""
    low = np.maximum(lower, np.minimum(upper, 3.0) - 6)
    high = np.where(np.isfinite(upper) & np.isfinite(lower), upper, np.minimum(upper, low + 6))
    shares = np.random.default_rng(0).uniform(0.02, 0.98, (PROBES, len(low)))
    return list(low + shares ** np.resize([1, 3], PROBES)[:, None] * (high - low))


class SmoothShard(Shard):
    stack: SmoothProblem
    _last: Vector | None = None

    def solve(self, u: Any, scale: Any, gamma: Vector, check: Callable[[], float]) -> Solved:
        self._seconds = check()
        problem = self.stack
        at = u[0]
        give = scale[0] * gamma[0] ** 0.5
        solution, rows, z = self._solve(at, give, with_cost=True)
        if not solution.has_point:
            check()
            return self._undefined(at, solution)
        linear = problem.linear
        inputs = len(at)
        y = self._last = solution.point[: linear.shape[1]]
        seen = np.r_[z if problem.jointly_convex else at, y]
        value, slopes, _ = problem.cost.derivatives(seen[problem.places(problem.cost)])
        own = np.bincount(problem.places(problem.cost), slopes, len(seen))[:inputs]
        mu = np.zeros(linear.shape[2])
        for which, sign, block in rows[:-1]:
            mu[which] += sign * solution.multiplier(block)
        push = one(linear.A, 0).T @ mu
        prices = solution.multiplier(rows[-1][2])
        for (_, row), price in zip(problem.rows, prices, strict=True):
            slopes = row.derivatives(np.r_[z, y][problem.places(row)])[1]
            push += price * np.bincount(problem.places(row), slopes, len(seen))[:inputs]
        pull = np.sum((scale[0] * (push + own * problem.jointly_convex)) ** 2, keepdims=True)
        duals = np.r_[mu, prices][None]
        optima = Optima(value + gamma * pull / 2, y[None], duals, 0 * y[None], 0 * duals, u)
        return optima, (own + push)[None], pull, []

    def _undefined(self, at: Vector, failed: Solution) -> Solved:
        problem = self.stack
        name = str(self.stack.names[0])
        if failed.status is Status.UNBOUNDED:
            raise ModelError(f"The inner problem '{name}' is unbounded. Bound its variables.")
        nearest, _, z = self._solve(at, np.ones(len(at)), with_cost=False)
        normal = at - z
        if nearest.status is Status.INFEASIBLE:
            cut = Cut(name, "infeasible", problem.inputs[0], 0 * at, 1.0)
        elif nearest.has_point and normal @ (at - z) > 1e-16:
            inside = z - 1e-7 * (at - z) / np.linalg.norm(normal)  # Ipopt needs room
            cut = Cut(name, "infeasible", problem.inputs[0], normal, -float(normal @ inside))
        else:
            raise SolverFailure(f"Ipopt failed on the inner problem '{name}': {failed.message}")
        y = np.zeros((1, problem.linear.shape[1]))
        mu = np.zeros((1, 0))
        return Optima(np.array([np.inf]), y, mu, y, mu, at[None]), 0 * at[None], np.zeros(1), [cut]

    def _solve(
        self, at: Vector, give: Vector, with_cost: bool
    ) -> tuple[Solution, list[Any], Vector]:
        """The rows see `z = at + give * w`, at a cost of `|w|^2 / 2`."""
        problem = self.stack
        linear = self.stack.linear
        program = Program()
        lower = linear.lower[0]
        upper = linear.upper[0]
        start = probes(lower, upper)[0] if self._last is None else self._last
        y = program.add_columns("y", len(lower), lower, upper, start)
        w = program.add_columns("w", len(at))
        program.add_squared_cost(Affine.of(w, 0.5**0.5))
        z = Affine.of(w, give, at)
        body = Affine.matrix(one(linear.B, 0), y) + Affine.matrix(
            sparse.csr_array(one(linear.A, 0)) * give, w, one(linear.A, 0) @ at
        )
        rows = []
        lo = linear.lo[0]
        hi = linear.hi[0]
        for key, add, sign, side, wanted in (
            ("equal", program.zero, 1.0, hi, lo == hi),
            ("high", program.nonpositive, 1.0, hi, lo != hi),
            ("low", program.nonpositive, -1.0, lo, lo != hi),
        ):
            which = np.flatnonzero(wanted & np.isfinite(side))
            rows.append((which, sign, add(key, (body.take(which) - side[which]) * sign)))
        formulas = [row for _, row in problem.rows]
        zeros = Affine.constants(np.zeros(len(formulas)))
        rows.append((w, 1.0, self._smooth(program, "rows", formulas, z, y, zeros)))
        if with_cost:
            level = Affine.of(program.add_columns("cost", 1))
            program.add_cost(level)
            seen = z if problem.jointly_convex else Affine.constants(at)
            self._smooth(program, "cost", [problem.cost], seen, y, level)
        solver = Ipopt(needed_for=f"The nonlinear inner problem '{problem.names[0]}'")
        solution = solver.solve(program, self._seconds)
        return solution, rows, z(solution.point)

    def _smooth(
        self,
        program: Program,
        key: str,
        formulas: list[Formula],
        z: Affine,
        y: Indices,
        bound: Affine,
    ) -> Rows:
        places = [self.stack.places(formula) for formula in formulas]
        arguments = Affine.stack([z, Affine.of(y)]).take(np.concatenate([y[:0], *places]))
        owners = np.repeat(np.arange(len(formulas)), [len(each) for each in places])
        return program.convex(key, Kind.SMOOTH, arguments, bound, owners, functions=tuple(formulas))
