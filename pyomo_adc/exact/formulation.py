"""An exact model under construction. Its big-Ms are left open until bounds are known."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from pyomo_adc.convex.affine import NO_VALUES, Affine, Indices, Mask, Vector, padded
from pyomo_adc.convex.program import Kind, Program
from pyomo_adc.convex.propagation import largest
from pyomo_adc.errors import ModelError
from pyomo_adc.exact.nonlinear import Nonlinear
from pyomo_adc.graph.formula import Formula


class Scope(IntEnum):
    """What a formulation may hold."""

    LINEAR = 0  # with no other integers than the statement's, and those of tight forms
    MILP = 1
    ANY = 2


@dataclass
class Implications:
    """Each `body <= 0` holds unless its `released`, a function of binaries, is 1."""

    body: Affine
    released: Affine
    most: Vector  # that each body can be at a feasible point: its big-M
    #: From the columns' bounds, better values for `most` than interval arithmetic gives.
    estimate: Callable[[Vector], Vector] | None = None


class Formulation:
    """A program, with implications and products that `built` turns into rows from the bounds that
    are known by then."""

    def __init__(self, guesses: bool = False, scope: Scope = Scope.ANY) -> None:
        """If it `guesses`, a product with a binary counts as linear though a bound is missing.
        Whatever is beyond the `scope` raises `ModelError` at once."""
        self.guesses = guesses
        self.is_exact = True  # false once something has been guessed or left out
        self._scope = scope
        self.program = Program()
        self.ends: Vector = np.empty((0, 2))  # by column, bounds that hold at every feasible point
        self.implications: list[Implications] = []
        #: By pair of columns, its number and a column within McCormick's envelopes of its product.
        self.products: dict[tuple[int, int], tuple[int, int]] = {}
        self._origins: list[Vector] = []  # by that number, where the two factors are measured from
        self.nonlinear: list[Nonlinear] = []
        self.known: Vector = NO_VALUES  # the first columns' values at a good point, if there is one
        self.tight_binaries = 0  # so many of the binaries cost a solver little
        self.two_valued: list[int] = []  # columns that equal a binary one
        self.watched: list[Indices] = []  # columns whose bounds decide some big-M
        self._keys = (f"exact{number}" for number in itertools.count())

    def columns(
        self,
        count: int,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        whole: ArrayLike = False,
    ) -> Affine:
        """Add `count` columns, and return them as functions. `whole` marks the integer ones."""
        new = self.program.add_columns(next(self._keys), count, lower, upper, integer=whole)
        ends = np.empty((count, 2))
        ends[:, 0] = lower
        ends[:, 1] = upper
        self.ends = np.concatenate([self.ends, ends])
        return Affine.of(new)

    def binaries(self, count: int, is_tight: bool = False) -> Affine:
        """Add `count` binary columns, and return them as functions. If their relaxation `is_tight`,
        they are within every scope."""
        self.tight_binaries += count * is_tight
        if count and not is_tight:
            self.admit_binaries()
        return self.columns(count, 0.0, 1.0, True)

    def admit_binaries(self) -> None:
        """Raise `ModelError` if the model may have none of its own."""
        if self._scope < Scope.MILP:
            raise ModelError("The exact model needs binary variables of its own.")

    def nonpositive(self, body: Affine) -> None:
        """Add the rows `body <= 0`."""
        self.program.nonpositive(next(self._keys), body)

    def zero(self, body: Affine) -> None:
        """Add the rows `body == 0`."""
        self.program.zero(next(self._keys), body)

    def admit_nonlinear(self) -> None:
        """Raise `ModelError` if the model must stay linear."""
        if self._scope < Scope.ANY:
            raise ModelError("The exact model is nonlinear.")

    def add_nonlinear(self, term: Nonlinear) -> None:
        """Add the rows of a term, which need not be convex."""
        self.admit_nonlinear()
        self.nonlinear.append(term)
        for sign in term.signs:
            function = Formula.combined("add", [term.formula], sign)
            owners = np.zeros(len(function.slots), dtype=np.intp)
            inside = term.arguments.take(np.array(function.slots, dtype=np.intp))
            key = next(self._keys)
            bound = term.value * sign
            self.program.convex(key, Kind.SMOOTH, inside, bound, owners, functions=(function,))

    def likely(self) -> Vector:
        """Each column's value at the `known` point; NaN where that does not follow."""
        point = padded(self.known, len(self.ends), np.nan)
        for term in self.nonlinear if len(self.known) else ():
            with suppress(ArithmeticError, ValueError):
                arguments = term.arguments(point)[term.formula.slots]
                point[term.value.columns] = term.formula.value(arguments)
        return point

    def tangents(self) -> Affine:
        """Rows `<= 0` that the convex and the concave terms imply, even far from that point."""
        point = self.likely()
        return Affine.stack([term.tangents(point) for term in self.nonlinear])

    def imply(
        self,
        body: Affine,
        released: Affine,
        estimate: Callable[[Vector], Vector] | None = None,
    ) -> None:
        """Require each `body <= 0` unless its `released` is 1. See `Implications`."""
        most = np.full(len(body), np.inf)
        self.implications.append(Implications(body, released, most, estimate))

    def complementary(self, first: Affine, second: Affine) -> None:
        """Require `first <= 0` or `second <= 0` of each pair, as a binary chooses."""
        chosen = self.binaries(len(first))
        self.imply(first, chosen)
        self.imply(second, -chosen + 1.0)

    def is_binary(self) -> Mask:
        """The columns that have at most two values, which are their bounds."""
        found = self.program.columns.integer & (self.ends[:, 1] - self.ends[:, 0] <= 1)
        found[self.two_valued] = True
        return found

    @property
    def factors(self) -> Indices:
        """By product, its pair of columns."""
        return np.array(list(self.products), dtype=np.intp).reshape(-1, 2)

    def products_of(self, pairs: list[tuple[int, int]]) -> Affine:
        """What stands for the product of each pair of columns. Its column is added on first use.

        That column has the factors measured from their values nearest zero. Envelopes far from
        the origin are all but parallel, and HiGHS proves wrong bounds on them.
        """
        for pair in pairs:
            if pair not in self.products:
                self._origins.append(np.clip(0.0, *self.ends[list(pair)].T))
                self.products[pair] = len(self.products), int(self.columns(1).columns[0])
        numbers, columns = np.reshape([self.products[p] for p in pairs], (-1, 2)).T.astype(np.intp)
        a, b = np.reshape([self._origins[number] for number in numbers], (-1, 2)).T
        first, second = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        shifts = Affine.of(first, b, -a * b) + Affine.of(second, a)
        return Affine.of(columns) + shifts.entries(shifts.values != 0)

    def estimate(self) -> None:
        """Lower the big-Ms to what the columns' bounds allow."""
        self._merge()
        for each in self.implications:
            each.most = np.minimum(each.most, largest(each.body, self.ends))
            if each.estimate is not None:
                each.most = np.fmin(each.most, each.estimate(self.ends))

    def built(self, relaxed: bool = False) -> Program:
        """The program with McCormick's envelopes and the rows `body <= M * released`.

        An implication with no finite big-M gets a slack that excludes its binary. The `relaxed`
        program is an LP: it leaves out those implications, the nonlinear rows and integrality.
        """
        lower, upper = self.ends.T.copy()
        integer = self.program.columns.integer & (not relaxed)
        program = self.program.with_columns(lower=lower, upper=upper, integer=integer)
        program.nonpositive("envelopes", self._envelopes())
        for number, each in enumerate(self.implications):
            is_bounded = np.isfinite(each.most)
            big_ms = np.where(is_bounded, np.maximum(each.most, 0.0), 0.0)
            rows = each.body - each.released * big_ms
            program.nonpositive(f"big-M{number}", rows.take(np.flatnonzero(is_bounded)))
            if not (relaxed or is_bounded.all()):
                _exclude(program, f"exclusion{number}", each, np.flatnonzero(~is_bounded))
        if relaxed:
            program.blocks = [block for block in program.blocks if block.kind is not Kind.SMOOTH]
            program.exclusions = program.exclusions[:0]
        return program

    def with_big_ms(self) -> Program:
        """The program with only the formulation's own columns: the implications that have no
        finite big-M yet are left out."""
        self.estimate()
        program = self.built(relaxed=True)
        program.blocks += [block for block in self.program.blocks if block.kind is Kind.SMOOTH]
        return program.with_columns(integer=self.program.columns.integer)

    def _merge(self) -> None:
        """Join the implications that have no estimate of their own. Thousands of small ones would
        each cost a pass over all columns."""
        plain = [each for each in self.implications if each.estimate is None]
        if len(plain) > 1:
            body = Affine.stack([each.body for each in plain])
            released = Affine.stack([each.released for each in plain])
            merged = Implications(body, released, np.concatenate([each.most for each in plain]))
            self.implications = [each for each in self.implications if each.estimate] + [merged]

    def _envelopes(self) -> Affine:
        """McCormick's rows: `(a - end of a)(b - end of b)` has a known sign at each corner of the
        box."""
        pairs = self.factors
        products = np.array([column for _, column in self.products.values()], dtype=np.intp)
        origins = np.reshape(self._origins, (-1, 2))
        rows = []
        for first, second in itertools.product(range(2), repeat=2):
            corners = self.ends[pairs, [first, second]]
            at = np.flatnonzero(np.isfinite(corners).all(axis=1))
            a, b = (corners - origins)[at].T
            constants = -a * b - b * origins[at, 0] - a * origins[at, 1]
            plane = Affine.of(pairs[at, 0], b, constants) + Affine.of(pairs[at, 1], a)
            rows.append((plane - Affine.of(products[at])) * (1.0 if first == second else -1.0))
        return Affine.stack(rows)


def _exclude(program: Program, key: str, each: Implications, which: Indices) -> None:
    """Write the implications `which` as `body <= slack`, in an SOS1 pair with `1 - released`."""
    slacks = program.add_columns(f"{key} slack", len(which), 0.0)
    held = program.add_columns(f"{key} held", len(which), 0.0, 1.0, integer=True)
    program.nonpositive(key, each.body.take(which) - Affine.of(slacks))
    program.zero(f"{key} held", each.released.take(which) + Affine.of(held, 1.0, -1.0))
    program.exclusions = np.concatenate([program.exclusions, np.column_stack([slacks, held])])
