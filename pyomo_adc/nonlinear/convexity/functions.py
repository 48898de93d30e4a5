"""Formulas as sums, on a convex region where all of them are defined."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from pyomo_adc.graph.atoms.atom import Interval
from pyomo_adc.graph.atoms.maximum import Maximum
from pyomo_adc.graph.atoms.operation import AtomOperation
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.formula import Formula, compute
from pyomo_adc.graph.intervals import DOMAINS, NONNEGATIVE, POSITIVE, negated, sign
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.nonlinear.convexity.calculus import Calculus, OutOfWork
from pyomo_adc.nonlinear.convexity.prover import Prover
from pyomo_adc.nonlinear.convexity.ranges import Ranges
from pyomo_adc.nonlinear.convexity.region import Region
from pyomo_adc.nonlinear.convexity.symbols import (
    SUM,
    Monomial,
    Sum,
    Symbols,
    Undefined,
    added,
    is_number,
    multiplied,
    scaled,
    single,
)
from pyomo_adc.nonlinear.epigraph import DIFFERENTIABLE
from pyomo_adc.watch import Watch


class SplitDomain(Exception):
    """The points where a formula is defined are not proved to form a convex set."""


class Functions:
    """The algebra that reads formulas for a proof that they are convex in some of their slots.

    The region starts as `region`, and shrinks to the domain of each logarithm and power that is
    read. It stays convex in those slots, whatever values the others have.
    """

    def __init__(self, region: Region, is_variable: Callable[[int], bool], watch: Watch) -> None:
        self._region = region
        self._watch = watch
        self._symbols = Symbols(lambda key: isinstance(key, int) and is_variable(key))
        self.prover = Prover(Ranges(self._symbols, {}), watch)
        #: The domains that the region has shrunk to. Each of these sums is at most zero in it.
        self.domains: list[Sum] = []
        self._forms: dict[int, Form] = {}  # of the bases that are affine in slots
        self._limited = 0  # the number of bases that the region's rows were applied to

    def read(self, formula: Formula) -> Sum:
        """The formula as a sum. One that divides by zero is nowhere defined, and counts as zero."""
        try:
            with np.errstate(all="ignore"):
                found = formula.replay(self, [self._slot(slot) for slot in formula.slots])
            self._limit_new_bases()
        except Undefined:
            return {}
        return found

    def variables(self, slots: Sequence[int]) -> frozenset[int]:
        """The bases of these slots."""
        return frozenset(map(self._symbols.leaf, slots))

    def affine(self, constant: float, linear: dict[int, float]) -> Sum:
        return self._symbols.affine(constant, linear)

    def add(self, parts: Sequence[Sum]) -> Sum:
        return self._symbols.add(parts)

    def call(self, name: str, arguments: Sequence[Sum]) -> Sum:
        """Apply the operation, after a look at its domain and its poles."""
        self._watch.check()
        if name not in DIFFERENTIABLE:
            return self._opaque(name, arguments)
        first, last = arguments[0], arguments[-1]
        power = last.get((), 0) if name == "power" and is_number(last) else None
        if name in ("log", "log10", "sqrt") or (name == "power" and (power is None or power % 1)):
            arguments = [self._nonnegative(self._simplified(first)), *arguments[1:]]
        elif name == "over":
            arguments = [first, self._divisor(last)]
        elif power is not None and power < 0:
            arguments = [self._divisor(first), last]
        for side, end in zip((1, -1), DOMAINS.get(name, ()), strict=False):
            if math.isfinite(end):
                self._nonnegative(scaled(added([first, self.affine(-end, {})]), side))
        return self._symbols.call(name, arguments)

    def _slot(self, slot: int) -> Sum:
        form = Form(0.0, {slot: 1.0})
        base = self._symbols.leaf(slot)
        if base not in self._forms:
            self._forms[base] = form
            self.prover.ranges.limits[base] = self._region.range(form)
        return self._leaf(base)

    def _leaf(self, base: int) -> Sum:
        """The leaf as a sum, which is a number if it can take only one value."""
        low, high = self.prover.ranges.limits[base]
        return self.affine(low, {}) if low == high else single(base)

    def _opaque(self, name: str, arguments: Sequence[Sum]) -> Sum:
        """A leaf for a function that is not smooth, and so holds no variables of the proof."""
        assert not any(map(self._symbols.variables, arguments))
        if all(map(is_number, arguments)):
            return self.affine(compute(name, [float(each.get((), 0)) for each in arguments]), {})
        if name == "if" and is_number(arguments[0]):
            return arguments[1] if arguments[0] else arguments[2]
        self._limit_new_bases()
        ranges = self.prover.ranges
        base = self._symbols.leaf((name, tuple(frozenset(each.items()) for each in arguments)))
        ranges.limits.setdefault(base, _image(name, [ranges.of_sum(each) for each in arguments]))
        return self._leaf(base)

    def _simplified(self, terms: Sum) -> Sum:
        """The sum as one term. A sum of fractions may cancel to one, as `1 - 1 / (1 + a)` does."""
        if len(terms) > 1 and any(power < 0 for monomial in terms for _, power in monomial):
            with suppress(OutOfWork):
                for factor, rest in Calculus(self._symbols, terms, coarse=True).fractions(terms):
                    if len(rest) == 1:
                        return multiplied(rest, factor)
        return self._symbols.term(terms)

    def _nonnegative(self, terms: Sum) -> Sum:
        """Shrink the region to where `terms >= 0`, and return them as one term."""
        term = self._symbols.term(terms)
        self._limit_new_bases()
        prover = self.prover
        if is_number(term) or prover.ranges.of_sum(term)[0] > 0:
            return term
        is_implied = prover.ranges.of_sum(term)[0] == 0
        limits = NONNEGATIVE if is_implied else self._domain(self._opened(term))
        ((monomial, weight),) = term.items()
        prover.ranges.narrow_term(monomial, weight, limits)
        prover.ranges.narrow(self._symbols.base(SUM, term), limits)
        return term

    def _domain(self, terms: Sum) -> Interval:
        """The limits of a sum that must not be negative. It must be concave, so that the region
        stays convex, or else be nowhere negative."""
        prover = self.prover
        if prover.is_sum_of_squares(terms):
            has_constant = () in terms  # without one, it is zero at the origin
            return POSITIVE if has_constant and prover.is_positive(terms) else NONNEGATIVE
        if prover.is_convex(scaled(terms, -1)):
            self.domains.append(scaled(terms, -1))
            return NONNEGATIVE
        if prover.is_positive(terms):
            return POSITIVE
        if prover.is_nonnegative(terms):
            return NONNEGATIVE
        raise SplitDomain

    def _divisor(self, terms: Sum) -> Sum:
        """The sum as one term, with the sign of each factor noted if boxes can prove one."""
        term = self._simplified(terms)
        self._limit_new_bases()
        ranges = self.prover.ranges
        for base, _ in next(iter(term), ()):
            found = self._symbols.bases[base]
            if not sign(ranges.of_base(base)) and found.name == SUM:
                for side, limits in ((1, POSITIVE), (-1, negated(POSITIVE))):
                    if self.prover.is_positive(scaled(found.argument, side)):
                        ranges.narrow(base, limits)
        return term

    def _opened(self, term: Sum) -> Sum:
        """The terms of a sum that has become one base."""
        ((monomial, weight),) = term.items()
        found = self._symbols.bases[monomial[0][0]]
        is_sum = len(monomial) == 1 and monomial[0][1] == 1 and found.name == SUM
        return scaled(found.argument, weight) if is_sum else term

    def _limit_new_bases(self) -> None:
        """Give each new base that is affine in slots the limits that the region's rows imply."""
        bases = self._symbols.bases
        for base in range(self._limited, len(bases)) if self._region.rows else ():
            parts = [self._form(m, float(weight)) for m, weight in bases[base].argument.items()]
            forms = [part for part in parts if part is not None]
            if bases[base].name == SUM and len(forms) == len(parts):
                self._forms[base] = add(forms)
                self.prover.ranges.narrow(base, self._region.range(self._forms[base]))
        self._limited = len(bases)

    def _form(self, monomial: Monomial, weight: float) -> Form | None:
        """A term as an affine function of slots, if it is one."""
        if not monomial:
            return Form(weight)
        (base, power), *others = monomial
        is_affine = power == 1 and not others and base in self._forms
        return self._forms[base].scaled(weight) if is_affine else None


def _image(name: str, arguments: list[Interval]) -> Interval:
    """The values of a function that is not smooth, as far as they are known."""
    if isinstance(name, AtomOperation):
        return name.atom.image(arguments, name.parameter)
    if name == "min":
        return negated(_image("max", [negated(each) for each in arguments]))
    if name == "abs":
        return _image("max", [(0.0, 0.0), *arguments, negated(*arguments)])
    return Maximum.image(arguments, None) if name == "max" else ANYWHERE
