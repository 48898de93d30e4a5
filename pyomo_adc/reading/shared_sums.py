"""A long sum that many expressions share, such as a mean, gets a variable of its own.

Otherwise each would hold a copy, and the variance of `n` variables would have `n * n` entries.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.graph.form import Form, weighted
from pyomo_adc.reading.deferred import Deferred, is_long

FEW_COPIES = 8  # so many cost no more than the other steps of a solve, whatever their length
FEW_ENTRIES = 50_000  # in all copies. They are cheap, and show bounds and curvature best.
MOST_ENTRIES = 2_000_000  # that are copied back into products; they take seconds to factor


class SharedSums:
    """It counts the copies of each long sum. `define` returns the form that stands for one."""

    def __init__(self, define: Callable[[Form, NumericValue], Form]) -> None:
        self._define = define
        self._copies: Counter[int] = Counter()
        self._counted: dict[int, NumericValue] = {}  # kept, so that no `id` is used again
        self.defined: dict[int, Form] = {}  # by the `id` of the sum's node
        self.sums: dict[int, Form] = {}  # by the slot of the variable that stands for each
        self._room = MOST_ENTRIES

    def copy(self, node: NumericValue, value: Form | Deferred | float) -> Form | Deferred | float:
        """What to use for one more copy of a node with this value."""
        key = id(node)
        if key in self.defined:
            return self.defined[key]
        if not is_long(value):
            return value
        self._counted[key] = node
        self._copies[key] += 1
        if self._copies[key] > FEW_COPIES:
            form = value.form() if isinstance(value, Deferred) else value
            if self._copies[key] * len(form.linear) > FEW_ENTRIES:
                self.defined[key] = defined = self._define(form, node)
                if defined is not form:
                    self.sums[next(iter(defined.linear))] = self._with_sums(form)
        return self.defined.get(key, value)

    def copied_back(self, form: Form) -> Form:
        """The form with the sums back in its products, if their variables may hide its curvature.

        `sum(x_i * (x_i - mean))` is convex in `x`, but not in `x` and a free `mean`.
        """
        products = form.products
        if not self.sums or len(products) <= FEW_COPIES:
            return form
        has_one_sign = len({weight > 0 for weight, _, _ in products if weight}) <= 1
        if has_one_sign and all(left.linear == right.linear for _, left, right in products):
            return form
        factors = {factor for _, *pair in products for factor in pair}
        held = {factor: own for factor in factors if (own := factor.linear.keys() & self.sums)}
        entries = sum(len(self.sums[slot].linear) for own in held.values() for slot in own)
        if not 0 < entries <= self._room:
            return form
        self._room -= entries
        whole = {factor: self._with_sums(factor) for factor in held}
        products = [(w, whole.get(a, a), whole.get(b, b)) for w, a, b in products]
        return Form(form.constant, form.linear, products)

    def _with_sums(self, factor: Form) -> Form:
        """The affine form with each sum in the place of its variable."""
        parts = [
            (weight, self.sums.get(slot) or Form(0.0, {slot: 1.0}))
            for slot, weight in factor.linear.items()
        ]
        return weighted(parts, factor.constant)
