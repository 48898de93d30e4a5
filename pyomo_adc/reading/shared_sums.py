"""A long sum that many expressions share, such as a mean, gets a variable of its own.

Otherwise each would hold a copy, and the variance of `n` variables would have `n * n` entries.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.graph.form import Form
from pyomo_adc.reading.deferred import Deferred, is_long

FEW_COPIES = 8  # so many cost no more than the other steps of a solve, whatever their length
FEW_ENTRIES = 50_000  # in all copies. They are cheap, and show bounds and curvature best.


class SharedSums:
    """It counts the copies of each long sum. `define` returns the form that stands for one."""

    def __init__(self, define: Callable[[Form, NumericValue], Form]) -> None:
        self._define = define
        self._copies: Counter[int] = Counter()
        self._counted: dict[int, NumericValue] = {}  # kept, so that no `id` is used again
        self.defined: dict[int, Form] = {}  # by the `id` of the sum's node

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
                self.defined[key] = self._define(form, node)
        return self.defined.get(key, value)
