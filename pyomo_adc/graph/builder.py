"""The rules that turn operations into atoms, so that every node has both of its models."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from pyomo_adc.graph.atoms import indefinite, univariate
from pyomo_adc.graph.atoms.atom import Atom, Call
from pyomo_adc.graph.atoms.euclidean import Norm, Square
from pyomo_adc.graph.atoms.exponential import Exp, Log
from pyomo_adc.graph.atoms.maximum import Absolute, Maximum
from pyomo_adc.graph.atoms.operation import AtomOperation
from pyomo_adc.graph.atoms.power import Power
from pyomo_adc.graph.chains import Factors, Maxima
from pyomo_adc.graph.curvature import CONVEX
from pyomo_adc.graph.family import Family
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.formula import NUMBERS, Unreadable
from pyomo_adc.graph.intervals import DOMAINS, holds_tan_pole
from pyomo_adc.graph.patterns import Patterns
from pyomo_adc.graph.polynomials import Polynomials

STEP = (
    "A condition on variables makes a step. Write a kink with abs, adc.maximum or adc.minimum, "
    "the chance of an event with adc.Probability, a fixed charge with a binary variable, and any "
    "other jump with adc.Approachable."
)
STAIRS = "It jumps. Round with an integer variable, or write each jump with adc.Approachable."
ADVICE = dict.fromkeys(("if", "<", "<=", "=="), STEP) | dict.fromkeys(("ceil", "floor"), STAIRS)
UNKNOWN_FUNCTION = "It is not one of Pyomo's own functions. Write it with those."
MANY_TERMS = 50  # this many in one sum become one node
LN_10 = math.log(10)


class Builder(Patterns, Polynomials):
    """The algebra whose values are forms of slots. It adds a node for each nonlinear operation.

    The operation `f` in `NUMBERS` has the rule `_f`, which `nonlinear` finds by name. An
    `AtomOperation` needs no rule.
    """

    def __init__(self) -> None:
        super().__init__()
        #: Each form that must not be negative, with the function and the component that need it.
        self.domains: dict[Hashable, tuple[Form, str, object]] = {}
        self.joins_terms = True  # False keeps every term a node of its own
        #: The components with a pole that the bounds do not rule out, by their `id`.
        self.poles: dict[int, object] = {}
        #: By slot of the probability that a normal loss is at most zero: its mean and deviation.
        self.normals: dict[int, tuple[Form, Form]] = {}
        self._cones_only = False
        self._absolutes: dict[Hashable, Form] = {}
        self._maxima = Maxima(self)
        self._factors = Factors(self, self._product)

    def copy(self) -> Builder:
        """A builder with the same nodes, to which others can be added."""
        other = copy.copy(self)
        tables = {name: each for name, each in vars(self).items() if isinstance(each, list | dict)}
        vars(other).update({name: each.copy() for name, each in tables.items()})
        other._maxima = Maxima(other)
        other._factors = Factors(other, other._product)
        return other

    def call(self, name: str, arguments: Sequence[Form]) -> Form:
        """Nodes that folding drops stay with a weight of zero, so the result is undefined where
        they are, as `log(x)**0` is at zero. A branch that is not taken does not count."""
        result = super().call(name, arguments)
        is_constant = result.is_constant
        parts = (part for form in arguments for part in form.linear.items())
        lost = {s for s, weight in parts if (is_constant or not weight) and self.nodes[s].family}
        if not lost or name == "if":
            return result
        lost.difference_update(*(self.nodes[slot].inputs for slot in result.linear))
        return add([result, Form(0.0, dict.fromkeys(sorted(lost), 0.0))])

    def nonlinear(self, name: str, arguments: Sequence[Form]) -> Form:
        """The form of `name(*arguments)`, for an operation that is not a quadratic polynomial."""
        forms = [self.lowered(argument) for argument in arguments]
        if isinstance(name, AtomOperation):
            if name.atom.even:
                return self._even(name.atom, forms, name.parameter)
            return self.atom(name.atom, forms, name.parameter)
        if name in univariate.CURVATURES:
            return self._inexact(univariate.Wave, forms, name)
        if name in DOMAINS:
            return self._arc(name, *forms)
        rule = getattr(self, f"_{name}", None) if name in NUMBERS else None
        if rule is None:
            raise Unreadable(ADVICE.get(name, UNKNOWN_FUNCTION))
        return rule(*forms)

    @contextmanager
    def cones_only(self, wanted: bool = True) -> Iterator[None]:
        """Within this context, refuse the functions that have no cone.

        If the user vouches that they are convex, they get an exact model, which is better than the
        general ones.
        """
        before = self._cones_only
        self._cones_only = wanted
        try:
            yield
        finally:
            self._cones_only = before

    def lowered(self, form: Form) -> Form:
        """The same function without products, and with long sums of terms as one node."""
        if form.products:
            form = add([Form(form.constant, form.linear), *self._quadratics(form.products)])
        is_long = len(form.linear) >= MANY_TERMS
        return self._summed(form) if self.joins_terms and is_long else form

    def maximum_arguments(self, form: Form) -> list[Form]:
        """Forms whose maximum is `form`."""
        return self._maxima.arguments(form)

    def _max(self, *arguments: Form) -> Form:
        return self._maxima.of(arguments)

    def _min(self, *arguments: Form) -> Form:
        return self._max(*(argument.scaled(-1.0) for argument in arguments)).scaled(-1.0)

    def _abs(self, form: Form) -> Form:
        """`|a|` is `a` or `-a` if its sign is known, and `max(a, -a)` if `a` is affine."""
        low, high = self.interval(form)
        if low >= 0 or high <= 0:
            return form if low >= 0 else form.scaled(-1.0)
        if not self.is_affine(form):
            return self.atom(Absolute, [form], signed=True)
        key = form.signature()
        if key not in self._absolutes:
            call = Call((form, form.scaled(-1.0)))
            ends = (0.0, max(high, -low))
            self._absolutes[key] = self.term(Maximum, call, self.name, form.linear, CONVEX, ends)
        return self._absolutes[key]

    def _norm(self, *arguments: Form) -> Form:
        return self._even(Norm, arguments)

    def _exp(self, form: Form) -> Form:
        return self.atom(Exp, [form])

    def _log(self, form: Form) -> Form:
        """`log(a)`, or one `LogSumExp` node if `a` is a sum of exponentials."""
        self._require_nonnegative(form, "log")
        return self._log_sum_exp(form) or self.atom(Log, [form])

    def _log10(self, form: Form) -> Form:
        return self._log(form).scaled(1 / LN_10)

    def _sqrt(self, form: Form) -> Form:
        return self._power(form, Form(0.5))

    def _times(self, left: Form, right: Form) -> Form:
        """A square, an entropy, a ratio or a geometric mean if it is one; otherwise a product."""
        if left.signature() == right.signature():
            return self._power(left, Form(2.0))
        for one, other in ((left, right), (right, left)):
            if whole := self._entropy(one, other) or self._squares_over_linear(one, other):
                return whole
        return self._factors.of((left, right))

    def _product(self, left: Form, right: Form) -> Form:
        """A geometric mean or a product. A further factor never turns a product into a mean."""
        has_product = any(self._is_multiple(form, indefinite.Product) for form in (left, right))
        mean = None if has_product else self._geometric_mean((left, 1.0), (right, 1.0))
        return mean or self._inexact(indefinite.Product, [left, right])

    def _over(self, above: Form, below: Form) -> Form:
        """`a / b = a * b**-1`."""
        reciprocal = self._power(below, Form(-1.0))
        if above.is_constant:
            return reciprocal.scaled(above.constant)
        return self._times(above, reciprocal)

    def _power(self, base: Form, exponent: Form) -> Form:
        """`base**exponent`. The atom depends on the exponent, and on the signs that the base can
        have."""
        if not exponent.is_constant:
            return self._variable_power(base, exponent)
        power = exponent.constant
        low, high = self.interval(base)
        if power == 2:
            return self._even(Square, [base])
        if power == 0.5 and (entries := self._entries_of_norm(base)):
            return self._even(Norm, entries)
        if 0 < power < 1 and (mean := self._geometric_mean((base, power))):
            return mean
        if power % 1:
            self._require_nonnegative(base, "sqrt" if power == 0.5 else "a power")
        elif low < 0 and high <= 0:
            return self.atom(Power, [base.scaled(-1.0)], power).scaled((-1.0) ** power)
        elif low < 0 and power < 0:
            return self._branched(univariate.Reciprocal, base, power)
        elif low < 0 and power % 2:
            return self._inexact(univariate.OddPower, [base], power)
        elif low < 0:  # through abs it would have a kink
            square = self.lowered(self.call("power", [base, Form(2.0)]))
            return self._power(square, Form(power / 2))
        return self.atom(Power, [base], power)

    def _variable_power(self, base: Form, exponent: Form) -> Form:
        """`a**b = exp(b log(a))`."""
        if self.interval(base)[1] <= 0:
            raise Unreadable("A variable exponent needs a positive base. Give one.")
        if not base.is_constant:
            self._admit_inexact()
            self._require_nonnegative(base, "a power")
            return self._exp(self.nonlinear("times", [exponent, self._log(base)]))
        return self._exp(exponent.scaled(math.log(base.constant)))

    def _cosh(self, form: Form) -> Form:
        """`(exp(a) + exp(-a)) / 2`."""
        self._admit_inexact()
        return add([self._exp(form), self._exp(form.scaled(-1.0))]).scaled(0.5)

    def _sinh(self, form: Form) -> Form:
        return self._inexact(univariate.Sinh, [form], "sinh")

    def _tan(self, form: Form) -> Form:
        if holds_tan_pole(self.interval(form)):
            return self._branched(univariate.Tangent, form, "tan")
        return self._inexact(univariate.Tangent, [form], "tan")

    def _arc(self, name: str, form: Form) -> Form:
        """One of the functions in `DOMAINS`, with its domain noted."""
        node = self._inexact(univariate.Arc, [form], name)
        low, high = DOMAINS[name]
        self._require_nonnegative(add([form, Form(-low)]), name)
        if math.isfinite(high):
            self._require_nonnegative(add([form.scaled(-1.0), Form(high)]), name)
        return node

    def _branched(self, atom: type[Atom], form: Form, parameter: Hashable) -> Form:
        """A node with a pole that the bounds do not rule out. Its component is noted in `poles`."""
        node = self._inexact(atom, [form], parameter)
        self.poles.setdefault(id(self.name), self.name)
        return node

    def _inexact(
        self, atom: type[Atom], arguments: Sequence[Form], parameter: Hashable = None
    ) -> Form:
        """A node of an atom that has no cone, so that neither of its models is exact."""
        self._admit_inexact()
        return self.atom(atom, arguments, parameter)

    def _admit_inexact(self) -> None:
        """Refuse the function at hand, if `cones_only` is in force."""
        if self._cones_only:
            raise Unreadable("It has no cone.")

    def _even(
        self, atom: type[Atom], arguments: Sequence[Form], parameter: Hashable = None
    ) -> Form:
        """A node of an even atom. It rises in a nonnegative argument, so arguments are replaced by
        their absolute values where that keeps the curvature known."""
        if all(self.is_affine(form) for form in arguments):
            return self.atom(atom, arguments, parameter, signed=True)
        # Beside a nonlinear argument, an affine one of either sign must not hide convexity.
        turned = [self._turned(form) for form in arguments]
        signed = any(self.interval(form)[0] < 0 for form in turned)
        return self.atom(atom, turned, parameter, signed)

    def _turned(self, form: Form) -> Form:
        """`|form|` if the form is affine or has one sign, and otherwise the form itself."""
        low, high = self.interval(form)
        return self._abs(form) if self.is_affine(form) or low >= 0 or high <= 0 else form

    def _require_nonnegative(self, form: Form, what: str) -> None:
        """Note that the function `what` needs `form >= 0`, unless the bounds imply that."""
        if self.interval(form)[0] < 0:
            self.domains.setdefault(form.signature(), (form, what, self.name))

    def _summed(self, form: Form) -> Form:
        """Replace many terms of one summable family, with weights of one sign, by one node."""
        groups: dict[tuple[type[Family], Hashable, bool], list[int]] = {}
        for slot, weight in form.linear.items():
            node = self.nodes[slot]
            if weight and node.family is not None and node.family.summable:
                groups.setdefault((node.family, node.layer, weight > 0), []).append(slot)
        linear = dict(form.linear)
        for (family, layer, rising), slots in groups.items():
            if len(slots) >= MANY_TERMS:
                members = [self.nodes[slot] for slot in slots]
                weights = np.abs([linear.pop(slot) for slot in slots])
                bits = self.curvature(Form(0.0, dict.fromkeys(slots, 1.0)))
                item = family.summed([node.item for node in members], weights)
                inputs = {slot for node in members for slot in node.inputs}
                total = self.term(family, item, members[0].name, inputs, bits, layer=layer)
                linear.update(total.scaled(1.0 if rising else -1.0).linear)
        return Form(form.constant, linear)
