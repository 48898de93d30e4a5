"""A run of blocks with their hot starts: the job that a worker holds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Indices, Vector, group_sum
from pyomo_adc.errors import SolverFailure
from pyomo_adc.inner import active_set
from pyomo_adc.inner.results import Cut, Optima, Totals
from pyomo_adc.inner.scaled import Equilibrated, Scaled
from pyomo_adc.inner.simplex import Simplex
from pyomo_adc.inner.single import Answer, Single
from pyomo_adc.inner.stack import Stack, one, times, transposed, widened

EXACT, ACCEPTABLE = 1e-9, 1e-6  # errors in the optimality conditions, in scaled units
ON_THE_EDGE = 1e-7  # a block this close to feasible or bounded is put off only by rounding
MOST_CUTS = 10  # past these, the other failed blocks are not looked into
SIMPLEX_ROWS = 50

#: By block: the optima, the gradients, the squared pulls; and cuts for those with no optimum.
Solved = tuple[Optima, Any, Vector, list[Cut]]


class Shard:
    """Block `b` counts `weights[b]` times in the term `terms[b]`."""

    def __init__(self, stack: Any, terms: Indices, weights: Vector) -> None:
        self.stack, self.weights, self.block_terms = stack, weights, terms
        self.terms, self._sums = np.unique(terms, return_inverse=True)
        inputs = widened(stack.inputs, (stack.count, stack.inputs.shape[1]))
        base = int(inputs.max(initial=0)) + 1
        keys, self._places = np.unique(
            (terms[:, None] * base + inputs).ravel(), return_inverse=True
        )
        #: The term and the slot of each entry of `Totals.gradient`.
        self.pattern = np.divmod(keys, base)
        self.mass = self._gathered(np.ones(inputs.shape))

    def __call__(
        self, point: Vector, scales: Vector, gamma: Vector, detailed: bool, check: Any = None
    ) -> Totals:
        """`f_gamma(x) = min_z f(x, z) + |(z - x) / scale|^2 / (2 gamma)`, where the cost sees `x`
        and the rows see `z`. `gamma` is by term, and zero gives the true value."""
        inputs = self.stack.inputs
        optima, gradients, pulls, cuts = self.solve(
            point[inputs], scales[inputs], gamma[self.block_terms], check or (lambda: None)
        )
        values = group_sum(self._sums, self.weights * optima.value, len(self.terms))
        pull = group_sum(self._sums, self.weights * pulls, len(self.terms))
        return Totals(values, self._gathered(gradients), pull, cuts, optima if detailed else None)

    def solve(self, u: Any, scale: Any, gamma: Vector, check: Callable[[], None]) -> Solved:
        raise NotImplementedError

    def _gathered(self, by_block: Any) -> Vector:
        weighted = (by_block * self.weights[:, None]).ravel()
        return group_sum(self._places, weighted, len(self.pattern[0]))


class QuadraticShard(Shard):
    """LPs and convex QPs."""

    stack: Stack

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_bases"}

    @cached_property
    def base(self) -> Equilibrated:
        return Equilibrated(self.stack)

    @cached_property
    def _simplex(self) -> Simplex:
        return Simplex(self.base.B, self.stack.count)

    @cached_property
    def _bases(self) -> dict[int, Any]:
        return {}

    def solve(self, u: Any, scale: Any, gamma: Vector, check: Callable[[], None]) -> Solved:
        stack, (_, variables, rows, squares) = self.stack, self.stack.shape
        scaled = Scaled.at(stack, self.base, u, scale, gamma)
        y, mu = np.zeros((stack.count, variables)), np.zeros((stack.count, rows))
        batched = stack.is_dense and not squares and rows <= SIMPLEX_ROWS and not gamma.any()
        if batched:
            y, mu = self._simplex.solve(scaled.cost, scaled.lower, scaled.upper)
        elif stack.is_dense and squares == variables:
            y, mu = active_set.solve_all(scaled, check)
        failed = np.flatnonzero(scaled.errors(y, mu) > EXACT)
        if batched:
            self._simplex.reset(failed)
        cuts: list[Cut] = []
        most = MOST_CUTS if u.size else stack.count  # without inputs there is nowhere to move
        undefined = np.zeros(stack.count)
        for block in failed.tolist():
            check()
            cut = self._mend(scaled, block, y, mu, u) if len(cuts) < most else None
            if cut is not None or len(cuts) == most:
                undefined[block] = -np.inf if cut and cut.fault == "unbounded" else np.inf
                y[block], mu[block] = 0.0, 0.0
                cuts += [cut] if cut else []
        return (*self._unscaled(scaled, y, mu, u, gamma, undefined), cuts)

    def _unscaled(
        self, scaled: Scaled, y: Any, mu: Any, u: Any, gamma: Vector, undefined: Any
    ) -> tuple[Optima, Any, Vector]:
        stack, base = self.stack, self.base
        y = np.minimum(np.maximum(y * scaled.size * base.columns, stack.lower), stack.upper)
        mu = mu * (scaled.worth / scaled.size) * base.rows
        cost, bent = stack.c + times(stack.C, u), times(stack.R, y)
        push = times(transposed(stack.A), mu)
        pull = ((push * scaled.scale) ** 2).sum(axis=1)
        value = (cost * y).sum(axis=1) + (bent**2).sum(axis=1) / 2 + gamma * pull / 2
        nu = -cost - times(transposed(stack.B), mu) - times(transposed(stack.R), bent)
        z = u - gamma[:, None] * scaled.scale**2 * push
        activity = times(stack.A, z) + times(stack.B, y)
        optima = Optima(value + undefined, y, mu, nu, activity, widened(u, push.shape))
        return optima, times(transposed(stack.C), y) + push, pull

    def _mend(self, scaled: Scaled, block: int, y: Any, mu: Any, u: Any) -> Cut | None:
        """Solve one block with more care, into `y` and `mu`, or say why it has no optimum."""
        problem, variables = scaled.single(block), y.shape[1]

        def accepted(answers: Iterator[Answer | None]) -> bool:
            for answer in answers:
                if answer is not None and problem.error(*answer) <= ACCEPTABLE:
                    y[block], mu[block] = answer[0][:variables], answer[1]
                    return True
            return False

        if accepted(self._answers(problem, block)):
            return None
        stack, base, size = self.stack, self.base, scaled.size[block, 0]
        name, inputs, at = str(stack.names[block]), one(stack.inputs, block), one(u, block)
        violation, prices = problem.least_violation() or (0.0, mu[block])
        slopes = one(stack.A, block).T @ (prices * base.rows / size)
        sides = np.nan_to_num(np.where(prices > 0, problem.hi, problem.lo), posinf=0, neginf=0)
        involved = np.abs(slopes) @ np.maximum(np.abs(at), scaled.scale[block]) + np.abs(
            prices
        ) @ np.abs(sides)
        if violation > ON_THE_EDGE * involved + EXACT:
            return Cut(name, "infeasible", inputs, slopes, violation - slopes @ at)
        room = 2 * violation + EXACT
        problem = replace(problem, lo=problem.lo - room, hi=problem.hi + room)
        ray = problem.steepest_ray()
        fall = 0.0 if ray is None else -float(problem.cost @ ray)
        if ray is not None and fall > ON_THE_EDGE:
            along = ray[:variables] * base.columns * size / scaled.worth[block, 0]
            slopes = -(one(stack.C, block).T @ along)
            return Cut(name, "unbounded", inputs, slopes, fall - slopes @ at)
        if ray is not None and fall > 0:
            problem = replace(problem, cost=problem.cost + 2 * fall * ray / (ray @ ray))
        if accepted(self._answers(problem, block)):
            return None
        raise SolverFailure(f"no embedded solver could solve the inner problem '{name}'")

    def _answers(self, problem: Single, block: int) -> Iterator[Answer | None]:
        if not problem.R.shape[0]:
            yield problem.by_highs(None if self.stack.is_dense else self._bases, block)
        yield problem.by_clarabel()
        yield problem.by_clarabel(cautious=True)
