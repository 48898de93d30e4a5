"""Maxima that are nested in a long chain, regrouped into a tree of logarithmic depth.

Each level of nesting is a layer, and each layer costs the same whatever its size. So a chain
`m_t = max(w_t m_(t-1) + r_t, a_t)` is kept as in a Fenwick tree: `m_t` is the maximum of an earlier
`m_s` and of one block that holds the `t - s` arguments since, and blocks of equal length merge.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_adc.graph.atoms.maximum import Maximum
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.nodes import Nodes

SHALLOW = 8  # so few layers cost little, and stay as the user wrote them
#: Merging multiplies the weights. Beyond this factor, rows would be too lopsided for a solver.
WIDEST_WEIGHT = 1e4


class _Nested(NamedTuple):
    """`weight * slot + rest`, where the slot is a maximum and the rest is affine."""

    slot: int
    weight: float
    rest: Form

    def around(self, argument: Form) -> Form:
        """The same form, with `argument` in the place of the maximum."""
        return add([self.rest, argument.scaled(self.weight)])


class _Link(NamedTuple):
    """A node as `max(earlier, block)`, where the block spans `length` links of the chain."""

    earlier: Form
    block: Form
    length: int


class Maxima:
    """Builds maxima, and remembers how each chain of them is grouped."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._links: dict[int, _Link] = {}

    def of(self, arguments: Sequence[Form]) -> Form:
        """A form for the maximum of the arguments. If just one is a deep maximum, its chain is
        regrouped."""
        deep = [at for at, argument in enumerate(arguments) if self._is_deep(argument)]
        if len(deep) != 1 or len(arguments) == 1:
            return self._plain(arguments)
        earlier = arguments[deep[0]]
        block = self._plain([*arguments[: deep[0]], *arguments[deep[0] + 1 :]])
        length = 1
        while (nested := self._nested(earlier)) and (link := self._links.get(nested.slot)):
            if link.length != length or not 1 / WIDEST_WEIGHT < nested.weight < WIDEST_WEIGHT:
                break
            earlier = nested.around(link.earlier)
            block = self._plain([nested.around(link.block), block])
            length *= 2
        result = self._plain([earlier, block])
        self._links[next(iter(result.linear))] = _Link(earlier, block, length)
        return result

    def arguments(self, form: Form) -> list[Form]:
        """Forms whose maximum is `form`."""
        nested = self._nested(form)
        if nested is None:
            return [form]
        return [nested.around(each) for each in self._nodes.nodes[nested.slot].item.arguments]

    def _plain(self, arguments: Sequence[Form]) -> Form:
        return arguments[0] if len(arguments) == 1 else self._nodes.atom(Maximum, arguments)

    def _is_deep(self, form: Form) -> bool:
        """Whether the form holds a maximum that lies at least `SHALLOW` layers deep."""
        nested = self._nested(form)
        return nested is not None and self._nodes.nodes[nested.slot].depth >= SHALLOW

    def _nested(self, form: Form) -> _Nested | None:
        """The form as a positive multiple of one maximum plus an affine rest; None if it is not
        that."""
        nodes = self._nodes.nodes
        nonlinear = [slot for slot in form.linear if nodes[slot].family is not None]
        if len(nonlinear) != 1:
            return None
        slot = nonlinear[0]
        if nodes[slot].family is not Maximum or form.linear[slot] <= 0:
            return None
        rest = Form(form.constant, {s: w for s, w in form.linear.items() if s != slot})
        return _Nested(slot, form.linear[slot], rest)
