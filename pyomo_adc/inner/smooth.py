"""Inner problems with smooth convex costs and rows (the paper's Example 2.1), solved by Ipopt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Indices, Vector, group_sum
from pyomo_adc.convex.ipopt_backend import Ipopt
from pyomo_adc.convex.program import Kind, Program, Rows
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.errors import ModelError, SolverFailure
from pyomo_adc.graph.formula import Formula
from pyomo_adc.inner.matrices import one
from pyomo_adc.inner.problems import Check
from pyomo_adc.inner.results import Cut, Optima
from pyomo_adc.inner.shard import Shard, Solved
from pyomo_adc.inner.stack import Names, Stack

PROBES = 12  # random points at which curvature is checked
PROBE_RANGE = 3.0  # an unbounded variable is probed this far from zero, where `exp` stays modest
PROBE_SHARES = (0.02, 0.98)  # of the box: short of its ends, which may be poles
PROBE_POWERS = (1, 3)  # every other probe leans to the lower end, where logs and roots bend most
OUTSIDE = 1e-16  # a squared distance from the domain that is more than Ipopt's error
CUT_MARGIN = 1e-7  # a cut lies this far inside the domain, since Ipopt needs an interior


@dataclass
class SmoothProblem:
    """`min_y cost(u, y)` subject to `rows(u, y) <= 0`, and the bounds and linear rows of `linear`.

    In a formula, slot `~j` is `y[j]`. As a stack it has a single block.
    """

    linear: Stack
    cost: Formula
    rows: Sequence[Formula]  # each is at most zero
    jointly_convex: bool  # otherwise the cost is concave in the inputs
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
        places = [inputs.index(s) if s >= 0 else len(inputs) + ~s for s in formula.slots]
        return np.array(places, int)

    def linearised(self, formula: Formula, point: Vector) -> tuple[float, Vector]:
        """A formula's value at `point`, which is `(u, y)`, and its gradient by `u`."""
        places = self.places(formula)
        value, slopes, _ = formula.derivatives(point[places])
        return value, group_sum(places, slopes, len(point))[: self.inputs.shape[1]]


def probes(lower: Vector, upper: Vector) -> list[Vector]:
    """Seeded random points inside the bounds. A variable that lacks a bound stays within a few
    units of zero, or of its other bound."""
    width = 2 * PROBE_RANGE
    low = np.maximum(lower, np.minimum(upper, PROBE_RANGE) - width)
    is_boxed = np.isfinite(upper) & np.isfinite(lower)
    high = np.where(is_boxed, upper, np.minimum(upper, low + width))
    shares = np.random.default_rng(0).uniform(*PROBE_SHARES, (PROBES, len(low)))
    powers = np.resize(PROBE_POWERS, PROBES)[:, None]
    return list(low + shares**powers * (high - low))


class _Sides(NamedTuple):
    """The linear rows `which` in a program, as `sign * (row - side) <= 0`, or `== 0`."""

    which: Indices
    sign: float
    rows: Rows


class _Run(NamedTuple):
    """One call of Ipopt, and where its multipliers are."""

    solution: Solution
    linear: list[_Sides]
    nonlinear: Rows
    z: Vector  # the inputs as the rows saw them


class SmoothShard(Shard[SmoothProblem]):
    """The envelope (6) of one `SmoothProblem`. Each solve starts from the last optimum."""

    _last: Vector | None = None

    def solve(self, u: Vector, scale: Vector, gamma: Vector, check: Check) -> Solved:
        """The gradient is that of the Lagrangian by the inputs. `nu` and `activity` are zeros."""
        self._seconds = check()
        problem = self.stack
        at = u[0]
        run = self._solve(at, scale[0] * gamma[0] ** 0.5, with_cost=True)
        solution = run.solution
        if not solution.has_point:
            check()
            return self._undefined(at, solution)
        linear = problem.linear
        y = solution.point[: linear.shape[1]]
        self._last = y
        seen = np.r_[run.z if problem.jointly_convex else at, y]
        value, through_cost = problem.linearised(problem.cost, seen)
        mu = np.zeros(linear.shape[2])
        for which, sign, block in run.linear:
            mu[which] += sign * solution.multiplier(block)
        through_rows = one(linear.A, 0).T @ mu
        prices = solution.multiplier(run.nonlinear)
        for row, price in zip(problem.rows, prices, strict=True):
            through_rows += price * problem.linearised(row, np.r_[run.z, y])[1]
        by_z = through_rows + through_cost * problem.jointly_convex
        squares = np.sum((scale[0] * by_z) ** 2, keepdims=True)
        duals = np.r_[mu, prices][None]
        optima = Optima(value + gamma * squares / 2, y[None], duals, 0 * y[None], 0 * duals, u)
        return optima, (through_cost + through_rows)[None], squares, []

    def _undefined(self, at: Vector, failed: Solution) -> Solved:
        """An infinite value, and the cut that separates `at` from its projection onto the domain.
        Raises an error if the problem is unbounded, or if `at` is in the domain after all."""
        problem = self.stack
        name = str(self.stack.names[0])
        if failed.status is Status.UNBOUNDED:
            raise ModelError(f"The inner problem '{name}' is unbounded. Bound its variables.")
        nearest, _, _, z = self._solve(at, np.ones(len(at)), with_cost=False)
        normal = at - z
        if nearest.status is Status.INFEASIBLE:
            cut = Cut(name, "infeasible", problem.inputs[0], 0 * at, 1.0)
        elif nearest.has_point and normal @ normal > OUTSIDE:
            inside = z - CUT_MARGIN * normal / np.linalg.norm(normal)
            cut = Cut(name, "infeasible", problem.inputs[0], normal, -float(normal @ inside))
        else:
            raise SolverFailure(
                f"Ipopt failed on the inner problem '{name}': {failed.message.rstrip('.')}. "
                "Bound its variables to where its functions are smooth and finite."
            )
        y = np.zeros((1, problem.linear.shape[1]))
        mu = np.zeros((1, 0))
        return Optima(np.array([np.inf]), y, mu, y, mu, at[None]), 0 * at[None], np.zeros(1), [cut]

    def _solve(self, at: Vector, give: Vector, with_cost: bool) -> _Run:
        """Minimise `cost + |w|^2 / 2`, where the rows see `z = at + give * w`. Without the cost,
        that projects `at` onto the domain."""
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
        A = one(linear.A, 0)
        of_inputs = Affine.matrix(sparse.csr_array(A) * give, w, A @ at)
        body = Affine.matrix(one(linear.B, 0), y) + of_inputs
        sides = self._add_sides(program, body)
        zeros = Affine.constants(np.zeros(len(problem.rows)))
        nonlinear = self._smooth(program, "rows", problem.rows, z, y, zeros)
        if with_cost:
            level = Affine.of(program.add_columns("cost", 1))
            program.add_cost(level)
            seen = z if problem.jointly_convex else Affine.constants(at)
            self._smooth(program, "cost", [problem.cost], seen, y, level)
        solver = Ipopt(needed_for=f"The nonlinear inner problem '{problem.names[0]}'")
        solution = solver.solve(program, self._seconds)
        return _Run(solution, sides, nonlinear, z(solution.point))

    def _add_sides(self, program: Program, body: Affine) -> list[_Sides]:
        """Add `lo <= body <= hi`, as equalities, upper sides and lower sides."""
        lo = self.stack.linear.lo[0]
        hi = self.stack.linear.hi[0]
        added = []
        for key, add, sign, side, wanted in (
            ("equal", program.zero, 1.0, hi, lo == hi),
            ("high", program.nonpositive, 1.0, hi, lo != hi),
            ("low", program.nonpositive, -1.0, lo, lo != hi),
        ):
            which = np.flatnonzero(wanted & np.isfinite(side))
            rows = add(key, (body.take(which) - side[which]) * sign)
            added.append(_Sides(which, sign, rows))
        return added

    def _smooth(
        self,
        program: Program,
        key: str,
        formulas: Sequence[Formula],
        z: Affine,
        y: Indices,
        bound: Affine,
    ) -> Rows:
        """Add the rows `formula(z, y) <= bound`, one for each formula."""
        places = [self.stack.places(formula) for formula in formulas]
        arguments = Affine.stack([z, Affine.of(y)]).take(np.concatenate([y[:0], *places]))
        owners = np.repeat(np.arange(len(formulas)), [len(each) for each in places])
        return program.convex(key, Kind.SMOOTH, arguments, bound, owners, functions=tuple(formulas))
