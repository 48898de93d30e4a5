"""Long sums of the followers' variables, such as a total load, as single slots."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

from pyomo_adc.convex.affine import Mask
from pyomo_adc.graph.atoms.atom import Call
from pyomo_adc.graph.atoms.quadratic import Products
from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.graph.polynomials import Product

LONG = 50  # entries; a shorter sum costs a step less than a slot of its own would


class Sums:
    """It rewrites forms and nodes of `builder`, to which it adds a slot for each long sum."""

    def __init__(self, builder: Builder, is_followers: Mask) -> None:
        self._builder = builder
        self._followers = set(is_followers.nonzero()[0].tolist())
        self._slots: dict[Hashable, int] = {}
        #: By new slot, the sum that it stands for.
        self.forms: dict[int, Form] = {}

    def short(self, form: Form) -> Form:
        """The form, with one slot for its part in the followers' variables if that is long."""
        if len(form.linear) <= LONG:
            return form
        part = Form(0.0, {s: w for s, w in form.linear.items() if s in self._followers})
        if len(part.linear) <= LONG:
            return form
        key = part.signature()
        if key not in self._slots:
            self._slots[key] = slot = self._builder.variable()
            self.forms[slot] = part
        rest = {s: w for s, w in form.linear.items() if s not in self._followers}
        return Form(form.constant, rest | {self._slots[key]: 1.0})

    def shorten(self, slot: int) -> None:
        """Make a node read short forms."""
        nodes = self._builder.nodes
        node = nodes[slot]
        if len(node.inputs) <= LONG:
            return
        if isinstance(node.item, Call):
            arguments = list(map(self.short, node.item.arguments))
            inputs = [each for form in arguments for each in form.linear]
            nodes[slot] = node._replace(item=node.item._replace(arguments=arguments), inputs=inputs)
        elif isinstance(node.item, Products):
            known = len(self.forms)
            pairs = self._grouped(node.item)
            products = [(1.0, self.short(left), self.short(right)) for _, left, right in pairs]
            is_shorter = len(self.forms) > known or any(
                self.forms.keys() & form.linear.keys() for _, *forms in products for form in forms
            )
            if is_shorter:
                (new,) = self._builder.matrix_node(products).linear
                nodes[slot] = nodes[new]

    def _grouped(self, item: Products) -> list[Product]:
        """The products, of which those with the same factor of the leader's become one."""
        products: list[Product] = []
        groups: defaultdict[Hashable, list[Form]] = defaultdict(list)
        factors: dict[Hashable, Form] = {}
        for pair in zip(unstack(item.left), unstack(item.right), strict=True):
            own, other = sorted(pair, key=lambda form: not self._followers.isdisjoint(form.linear))
            lead = next(iter(own.linear.values()), 1.0)
            if self._followers.isdisjoint(own.linear):
                factor = own.scaled(1 / lead)
                factors[factor.signature()] = factor
                groups[factor.signature()].append(other.scaled(lead))
            else:
                products.append((1.0, own, other))
        return products + [(1.0, factors[key], add(forms)) for key, forms in groups.items()]
