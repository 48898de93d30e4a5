"""Long chains of maxima or of products, regrouped into a tree of logarithmic depth.

Each level of nesting is a layer, and each layer costs the same whatever its size. So a chain such
as `m_t = max(w_t m_(t-1) + r_t, a_t)` is kept as in a Fenwick tree: `m_t` joins an earlier `m_s`
with one block that holds the `t - s` arguments since, and blocks of equal length merge.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pyomo_adc.graph.atoms.maximum import Maximum
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.nodes import Nodes

SHALLOW = 8  # so few layers cost little, and stay as the user wrote them
#: Merging multiplies the weights. Beyond this factor, rows would be too lopsided for a solver.
WIDEST_WEIGHT = 1e4


class _Nested(NamedTuple):
    """`weight * slot + rest`, where the slot may end a chain and the rest is affine."""

    slot: int
    weight: float
    rest: Form

    def around(self, argument: Form) -> Form:
        """The same form, with `argument` in the place of the slot."""
        return add([self.rest, argument.scaled(self.weight)])


class _Link(NamedTuple):
    """A node as the operation on `earlier` and `block`, which spans `length` links of the chain."""

    earlier: Form
    block: Form
    length: int


class Chains(ABC):
    """Applies an associative operation, and remembers how each chain of it is grouped."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._links: dict[int, _Link] = {}

    def of(self, arguments: Sequence[Form]) -> Form:
        """The operation on the arguments. If just one of them is deep, its chain is regrouped."""
        deep = [at for at, argument in enumerate(arguments) if self._is_deep(argument)]
        if len(deep) != 1 or len(arguments) == 1:
            return self._joined(arguments)
        earlier = arguments[deep[0]]
        block = self._joined([*arguments[: deep[0]], *arguments[deep[0] + 1 :]])
        length = 1
        while (nested := self._nested(earlier)) and (link := self._links.get(nested.slot)):
            if link.length != length or not 1 / WIDEST_WEIGHT < abs(nested.weight) < WIDEST_WEIGHT:
                break
            earlier, before, _ = self._moved_in(nested, link)
            block = self._joined([before, block])
            length *= 2
        result = self._joined([earlier, block])
        ((slot, weight),) = result.linear.items()
        if weight:  # it may underflow
            unweighted = _Nested(slot, 1 / weight, Form())
            self._links[slot] = self._moved_in(unweighted, _Link(earlier, block, length))
        return result

    def _is_deep(self, form: Form) -> bool:
        """Whether the form may end a chain, and lies at least `SHALLOW` layers deep."""
        nested = self._nested(form)
        return nested is not None and self._nodes.nodes[nested.slot].depth >= SHALLOW

    @abstractmethod
    def _joined(self, arguments: Sequence[Form]) -> Form:
        """The operation as it is written. With several arguments, it is a multiple of one node."""

    @abstractmethod
    def _nested(self, form: Form) -> _Nested | None:
        """The form taken apart, if its weight and its rest can move into the operation."""

    @abstractmethod
    def _moved_in(self, nested: _Nested, link: _Link) -> _Link:
        """The link of the whole nested form, from that of its slot."""


class Maxima(Chains):
    """Chains of maxima. A positive weight and an affine rest move into each argument."""

    def arguments(self, form: Form) -> list[Form]:
        """Forms whose maximum is `form`."""
        nested = self._nested(form)
        if nested is None:
            return [form]
        return [nested.around(each) for each in self._nodes.nodes[nested.slot].item.arguments]

    def _joined(self, arguments: Sequence[Form]) -> Form:
        return arguments[0] if len(arguments) == 1 else self._nodes.atom(Maximum, arguments)

    def _nested(self, form: Form) -> _Nested | None:
        nodes = self._nodes.nodes
        nonlinear = [slot for slot in form.linear if nodes[slot].family is not None]
        if len(nonlinear) != 1:
            return None
        slot = nonlinear[0]
        if nodes[slot].family is not Maximum or form.linear[slot] <= 0:
            return None
        rest = Form(form.constant, {s: w for s, w in form.linear.items() if s != slot})
        return _Nested(slot, form.linear[slot], rest)

    def _moved_in(self, nested: _Nested, link: _Link) -> _Link:
        return _Link(nested.around(link.earlier), nested.around(link.block), link.length)


class Factors(Chains):
    """Chains of products. A weight moves into one factor. `times` multiplies two forms."""

    def __init__(self, nodes: Nodes, times: Callable[[Form, Form], Form]) -> None:
        super().__init__(nodes)
        self._times = times

    def _joined(self, arguments: Sequence[Form]) -> Form:
        return arguments[0] if len(arguments) == 1 else self._times(*arguments)

    def _nested(self, form: Form) -> _Nested | None:
        if form.constant or len(form.linear) != 1:
            return None
        ((slot, weight),) = form.linear.items()
        return _Nested(slot, weight, Form())

    def _moved_in(self, nested: _Nested, link: _Link) -> _Link:
        return link._replace(block=nested.around(link.block))
