"""The convexity of a sum: by the rules term by term, and by Hessians where they fail."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pyomo_adc.graph.intervals import sign
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.nonlinear.convexity import hessians
from pyomo_adc.nonlinear.convexity.calculus import Calculus, OutOfWork
from pyomo_adc.nonlinear.convexity.ranges import Ranges
from pyomo_adc.nonlinear.convexity.rules import Rules, Shape
from pyomo_adc.nonlinear.convexity.signs import Signs
from pyomo_adc.nonlinear.convexity.symbols import (
    LEAF,
    SUM,
    Monomial,
    Sum,
    bases_in,
    scaled,
    single,
)
from pyomo_adc.nonlinear.operand import derivatives
from pyomo_adc.watch import Watch

PATIENCE = 4  # questions that may run out of work, before no more are asked


class Prover:
    """Tests of convexity and of signs on the region of `ranges`, which must be convex. True means
    proved, and False only that no proof was found."""

    def __init__(self, ranges: Ranges, watch: Watch) -> None:
        self._symbols = ranges.symbols
        self._watch = watch
        self._patience = PATIENCE
        self.ranges = ranges
        self.forget()

    def forget(self) -> None:
        """Drop the cached ranges and shapes. Call this after the limits have been narrowed."""
        self.ranges = Ranges(self._symbols, self.ranges.limits)
        self._rules = Rules(self.ranges)
        self._rules_with_hessians = Rules(self.ranges, self._improved)

    def is_convex(self, terms: Sum) -> bool:
        """Whether the sum is convex. A term that is not convex alone is tried together with the
        terms that share its variables."""
        hard = {m: weight for m, weight in terms.items() if not self._is_convex_alone({m: weight})}
        if not hard:
            return True
        helpers = {
            monomial: weight
            for monomial, weight in terms.items()
            if not (monomial in hard or self._symbols.is_affine(monomial))
            and self._is_smooth({monomial: weight})
        }
        return all(self._is_convex_together(part, hard) for part in self._parts(hard | helpers))

    def is_nonnegative(self, terms: Sum) -> bool:
        return self._asked(terms, lambda work: Signs(self.ranges, work).is_nonnegative(terms))

    def is_positive(self, terms: Sum) -> bool:
        return self._asked(terms, lambda work: Signs(self.ranges, work).is_positive(terms))

    def is_sum_of_squares(self, terms: Sum) -> bool:
        return self._asked(terms, lambda work: hessians.is_sum_of_squares(work, terms))

    def rises_with(self, terms: Sum, variables: frozenset[int]) -> bool:
        """Whether the sum never falls as one of these variables rises."""
        involved = {m: w for m, w in terms.items() if self._symbols.variables([m]) & variables}

        def question(work: Calculus) -> bool:
            slopes = work.gradient(involved)
            return all(self.is_nonnegative(slopes[each]) for each in variables if each in slopes)

        return not involved or self._asked(involved, question)

    def _is_convex_alone(self, term: Sum) -> bool:
        """Whether one term is convex. A quadratic one is tried only by the rules, since its Hessian
        is tested with the rest of its sum."""
        self._watch.check()
        if self._rules.of_sum(term).is_convex:
            return True
        if self._symbols.degree(next(iter(term))) <= 2:
            return False
        is_small = len(self._symbols.variables(term)) <= hessians.FEW_VARIABLES
        if is_small and self._has_convex_hessian(term):  # that is quicker than those of its parts
            return True
        if self._rules_with_hessians.of_sum(term).is_convex:
            return True
        return not is_small and self._has_convex_hessian(term)

    def _is_convex_together(self, terms: Sum, hard: Sum) -> bool:
        """Test the Hessian of each group of `hard` terms plus the convex terms in its variables:
        first the quadratic ones, and then all. If a group fails, test that of the whole sum."""
        helpers = defaultdict(list)
        for monomial in terms:
            if monomial not in hard:
                helpers[min(self._symbols.variables([monomial]))].append(monomial)
        for group in self._parts({m: weight for m, weight in terms.items() if m in hard}):
            own = self._symbols.variables(group)
            near = [m for each in sorted(own) for m in helpers[each]]
            near = [m for m in near if self._symbols.variables([m]) <= own]
            quadratic = [m for m in near if self._symbols.degree(m) <= 2]
            choices = [quadratic, near] if len(quadratic) < len(near) else [near]
            if not any(self._has_convex_hessian(group | {m: terms[m] for m in c}) for c in choices):
                return len(group) + len(near) < len(terms) and self._has_convex_hessian(terms)
        return True

    def _parts(self, terms: Sum) -> Iterator[Sum]:
        """The terms, in groups that share no variable."""
        variables = {monomial: self._symbols.variables([monomial]) for monomial in terms}
        users = defaultdict(list)
        for monomial, own in variables.items():
            for variable in own:
                users[variable].append(monomial)
        left = dict(terms)
        for first in terms:
            reached = [first]
            group = {}
            for monomial in reached:
                if monomial in left:
                    group[monomial] = left.pop(monomial)
                    reached += [m for each in variables[monomial] for m in users.pop(each, ())]
            if group:
                yield group

    def _improved(self, terms: Sum, shape: Shape) -> Shape:
        """The shape of a base's argument, with what Hessians add to the rules."""
        side = shape.sign or sign(self.ranges.of_sum(terms)) or _sign_of_squares(terms)
        if len(terms) > 1 and self.is_sum_of_squares(scaled(terms, side)):
            return Shape(side, min(shape.signed(side).convex_from, 1 / 2))
        if shape.is_convex or shape.is_concave:
            return shape
        is_convex = self.is_convex(terms)
        if not (is_convex or self.is_convex(scaled(terms, -1))):
            return shape
        _, convex_from, concave_to = Shape.plain(is_convex, not is_convex, shape.sign)
        return Shape(
            shape.sign, min(convex_from, shape.convex_from), max(concave_to, shape.concave_to)
        )

    def _has_convex_hessian(self, terms: Sum) -> bool:
        """Whether the Hessian is semidefinite, by the linear combinations or else the variables."""

        def question(work: Calculus) -> bool:
            return hessians.is_semidefinite(self.ranges, work, terms)

        if not self._is_smooth(terms):
            return False
        if Calculus(self._symbols, terms, coarse=True).whole and self._asked(terms, question, True):
            return True
        return self._asked(terms, question)

    def _is_smooth(self, terms: Sum) -> bool:
        """Whether the sum has derivatives all over the inside of the region. Across a pole or a
        kink, a Hessian says nothing."""
        monomials = list(terms)
        for base in self._symbols.within(bases_in(terms)):
            found = self._symbols.bases[base]
            monomials += found.argument
            if found.variables and found.name not in (LEAF, SUM):
                monomials += derivatives(self._symbols, found.name, found.argument, single(base))[0]
                if found.name == "tan" and self.ranges.of_base(base) == ANYWHERE:
                    return False
        return all(map(self._keeps_off_zero, _divisors(monomials)))

    def _keeps_off_zero(self, base: int) -> bool:
        """Whether the base is zero only on the region's edge. That holds for one that has a sign,
        and a positive power that is concave."""
        found = self._symbols.bases[base]
        low, high = self.ranges.of_base(base)
        if low == high:
            return low != 0
        if low > 0 or high < 0 or found.name == "exp" or not found.variables:
            return True
        if found.name == SUM and len(found.argument) == 1:
            factors = bases_in(found.argument)
            if all(map(self._keeps_off_zero, factors)):
                return True
        shape = self._rules.of_base(base)
        return shape.sign != 0 and shape.concave_to > 0

    def _asked(
        self, subject: Sum, question: Callable[[Calculus], bool], coarse: bool = False
    ) -> bool:
        """The answer, or False if it takes too much work or numbers beyond the range of floats."""
        self._watch.check()
        try:
            with np.errstate(all="ignore"):
                return self._patience > 0 and question(Calculus(self._symbols, subject, coarse))
        except (OutOfWork, OverflowError):
            self._patience -= 1
            return False


def _divisors(monomials: Iterable[Monomial]) -> set[int]:
    """The bases that the monomials or their derivatives divide by."""
    pairs = (pair for monomial in monomials for pair in monomial)
    return {base for base, power in pairs if power < 0 or power.denominator > 1}


def _sign_of_squares(terms: Sum) -> int:
    """The sign that a quadratic has, if it has one: that of the weight of any square in it."""
    squares = (w for m, w in terms.items() if len(m) == 1 and m[0][1] == 2)
    return 1 if next(squares, 1) > 0 else -1
