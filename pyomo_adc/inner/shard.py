"""A run of blocks with their hot starts: the job that a worker holds."""

from __future__ import annotations

from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np

from pyomo_adc.convex.affine import Indices, Vector, group_sum
from pyomo_adc.inner.batch import Batch
from pyomo_adc.inner.matrices import pick, times, transposed, widened
from pyomo_adc.inner.problems import Check
from pyomo_adc.inner.results import Cut, Optima, Totals
from pyomo_adc.inner.single import Single
from pyomo_adc.inner.stack import Stack

MOST_CUTS = 10  # past these, failed blocks of a term that is infinite already are not looked into

#: By block: the optima, the gradients and `|scale * A'mu|^2`; and the cuts.
Solved = tuple[Optima, Vector, Vector, list[Cut]]


class _HasInputs(Protocol):
    """What a shard needs of its data: the number of blocks, and the slots of their inputs."""

    @property
    def count(self) -> int: ...

    @property
    def inputs(self) -> Indices: ...


class InnerOracle(_HasInputs, Protocol):
    """Inner problems that are no `Stack`, and bring the job that solves them."""

    def shard(self, terms: Indices, weights: Vector) -> Shard: ...


Data = TypeVar("Data", bound=_HasInputs)


class Shard(Generic[Data]):
    """Inner problems whose optimal values are summed into terms: block `b` adds `weights[b]` times
    its value to the term `terms[b]`."""

    def __init__(self, stack: Data, terms: Indices, weights: Vector) -> None:
        self.stack = stack
        self.weights = weights
        self.block_terms = terms
        self.terms, self._sums = np.unique(terms, return_inverse=True)
        inputs = widened(stack.inputs, (stack.count, stack.inputs.shape[1]))
        base = int(inputs.max(initial=0)) + 1
        keys = terms.astype(np.int64)[:, None] * base + inputs  # it can outgrow 32 bits
        keys, self._places = np.unique(keys.ravel(), return_inverse=True)
        #: The term and the slot of each entry of `Totals.gradient`.
        self.pattern = np.divmod(keys, base)
        #: For each such entry, the total weight of that term's blocks that have that input.
        self.mass = self._gathered(np.ones(inputs.shape))

    def __call__(
        self,
        point: Vector,
        scales: Vector,
        gamma: Vector,
        detailed: bool,
        check: Check | None = None,
    ) -> Totals:
        """Each term's sum of the envelopes (6) at `point`, and its gradient.

            f_gamma(x) = min_z f(x, z) + |(z - x) / scale|^2 / (2 gamma)

        The cost sees `x` and the rows see `z`. Each term has its own `gamma`, and zero gives the
        true value. The blocks' optima are returned only if `detailed`.
        """
        inputs = self.stack.inputs
        optima, gradients, squares, cuts = self.solve(
            point[inputs], scales[inputs], gamma[self.block_terms], check or (lambda: np.inf)
        )
        values = group_sum(self._sums, self.weights * optima.value, len(self.terms))
        squared_slopes = group_sum(self._sums, self.weights * squares, len(self.terms))
        gradient = self._gathered(gradients)
        return Totals(values, gradient, squared_slopes, cuts, optima if detailed else None)

    def solve(self, u: Vector, scale: Vector, gamma: Vector, check: Check) -> Solved:
        """Solve each block's envelope at its inputs `u`. `gamma` has an entry for each block."""
        raise NotImplementedError

    def _gathered(self, by_block: Vector) -> Vector:
        """The weighted sums of an array by block and input, in the order of `pattern`."""
        weighted = (by_block * self.weights[:, None]).ravel()
        return group_sum(self._places, weighted, len(self.pattern[0]))


class QuadraticShard(Shard[Stack]):
    """LPs and convex QPs: together where that gives exact answers, and the rest one by one.

    `stack` may be replaced by one with other numbers, which then inherits the hot starts.
    """

    @staticmethod
    def of(stack: Stack) -> QuadraticShard:
        """All the blocks, as one term."""
        return QuadraticShard(stack, np.zeros(stack.count, dtype=np.intp), np.ones(stack.count))

    def at(self, values: Vector, check: Check) -> tuple[Optima, list[Cut]]:
        """The true optima at these values of the slots, and the cuts."""
        u = values[self.stack.inputs]
        optima, _, _, cuts = self.solve(u, np.ones(u.shape), np.zeros(1), check)
        return optima, cuts

    def __getstate__(self) -> dict[str, object]:
        """Leave out the hot starts, since HiGHS's cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_batches"}

    @cached_property
    def _batches(self) -> dict[bool, Batch]:
        """The true problem's batch under False, and the last envelope's under True."""
        return {}

    def solve(self, u: Vector, scale: Vector, gamma: Vector, check: Check) -> Solved:
        """The gradient is `C'y + A'mu`. In an envelope `z = u - gamma scale^2 A'mu`, which adds
        `gamma |scale A'mu|^2 / 2` to the cost."""
        stack = self.stack
        variables = stack.shape[1]
        batch = self._batch(scale, gamma)
        y, mu, nu, undefined, cuts = self._optimise(batch, u, check)
        columns = batch.scaling.columns[:, :variables]
        y = y[:, :variables] * columns
        nu = nu[:, :variables] / columns
        mu = mu * batch.scaling.rows
        value, gradient = stack.cost(u, y)
        through_rows = times(transposed(stack.A), mu)
        squares = ((through_rows * scale) ** 2).sum(axis=1)
        z = u
        if batch.give is not None:
            z = u - batch.give**2 * through_rows
            value = value + gamma * squares / 2
        activity = times(stack.A, z) + times(stack.B, y)
        optima = Optima(value + undefined, y, mu, nu, activity, widened(u, gradient.shape))
        return optima, gradient + through_rows, squares, cuts

    def _batch(self, scale: Vector, gamma: Vector) -> Batch:
        """The batch for this `gamma`. A new one inherits the hot starts of that which it
        replaces."""
        give = None
        if gamma.any():
            give = scale * np.sqrt(gamma)[:, None]
            give = give[:1] if (give == give[0]).all() else give
        is_envelope = give is not None
        known = self._batches.get(is_envelope)
        if known is not None and known.serves(self.stack, give):
            return known
        batch = Batch(self.stack, give)
        if known is not None:
            batch.hot_starts.update(known.hot_starts)
        self._batches[is_envelope] = batch
        return batch

    def _optimise(
        self, batch: Batch, u: Vector, check: Check
    ) -> tuple[Vector, Vector, Vector, Vector, list[Cut]]:
        """Solve the blocks together, and then alone each that failed. Returns the equilibrated `y`,
        `mu` and `nu`; a signed infinity for each block with no optimum, else zero; and the cuts."""
        problems = batch.at(u)
        (y, mu), nu, optimal = batch.solve(problems, check)
        undefined = np.zeros(len(y))
        outside: list[Cut] = []
        near: list[Cut] = []
        infinite: dict[int, float] = {}  # by term
        movable = u.size and self.stack.frozen is None
        for block in np.flatnonzero(~optimal).tolist():
            term = int(self.block_terms[block])
            if movable and len(outside) >= MOST_CUTS and term in infinite:
                undefined[block] = infinite[term]
                continue
            own = slice(block, block + 1)
            stack = self.stack.take(own)
            single = Single(problems.take(own), stack, batch.scaling.take(own), pick(u, own), check)
            verdict = single.solve(batch.hot_starts[block])
            if verdict.answer is not None:
                y[own], mu[own] = verdict.answer
                nu[own] = verdict.nu
                if verdict.cut is not None:
                    near.append(verdict.cut)
            elif verdict.cut is not None:
                outside.append(verdict.cut)
                infinite[term] = -np.inf if verdict.cut.fault == "unbounded" else np.inf
                undefined[block] = infinite[term]
        if outside:
            failed = undefined != 0
            y[failed] = problems.origin().y[failed]
            mu[failed] = 0.0
            nu[failed] = 0.0
        return y, mu, nu, undefined, outside + near
