"""The conic dual of a problem whose inputs only set the prices of its variables.

Its optimal value is concave in those prices, and in the dual they are right-hand sides. So the
dual, unlike the optimality conditions, keeps a model convex. A row `shape(v) + l <= 0` with the
multiplier `m` gives `m shape(v) = max_w w'v - conjugate(w, m)`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.subproblem import Plan, Subproblem
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.program import LINEAR_KINDS, Kind, Program, Rows
from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.graph.formula import Formula, Unreadable
from pyomo_adc.inner.smooth import probes
from pyomo_adc.nonlinear.problem import Limit, Parametric
from pyomo_adc.nonlinear.solving import frozen

DUALISED = LINEAR_KINDS | {Kind.NORM, Kind.SQUARES, Kind.EXP, Kind.ENTROPY}


def dual_of(problem: Parametric, outer: Builder) -> Parametric | None:
    """A problem whose minimum is minus this one's. Its inputs are slots of `outer`."""
    if any(slot >= 0 for limit in problem.limits for slot in limit.body.slots):
        return None
    statement = frozen(replace(problem, cost=Limit(Formula.linear(0.0, {}), "")), {})
    separation = _Separation(statement.builder, outer)
    body = problem.cost.body
    try:
        cost = body.replay(separation, [separation.affine(0.0, {s: 1.0}) for s in body.slots])
    except Unreadable:
        return None
    statement.objective = statement.builder.lowered(cost.inner)
    statement.add_domains()
    primal = statement.problem()
    if not primal.is_convex:
        return None
    ones = np.ones(primal.graph.size)
    graph = OpenGraph(primal.graph, Context(ones, standalone=True))
    centre = graph.evaluate(probes(primal.lower, primal.upper)[0])
    nothing = np.zeros(len(primal.rows))
    plan = Plan(ones, nothing + 1, primal.sides, primal.sides & False)
    program = Subproblem(Merit(primal, nothing, nothing), centre, plan).program
    if not program.kinds <= DUALISED:
        return None
    prices: dict[int, list[Form]] = {}
    rest = [cost.outer]
    for price, factor in cost.mixed:
        rest.append(price.scaled(factor.constant))
        for column, weight in factor.linear.items():
            prices.setdefault(column, []).append(price.scaled(weight))
    by_column = [outer.lowered(add(prices.get(column, ()))) for column in range(program.width)]
    return _Dual(problem, program).priced(by_column, outer.lowered(add(rest)))


@dataclass
class _Parts:
    """`inner + outer + sum(price * factor for mixed)`, with each factor affine."""

    inner: Form = field(default_factory=Form)
    outer: Form = field(default_factory=Form)
    mixed: list[tuple[Form, Form]] = field(default_factory=list)

    @property
    def is_inner(self) -> bool:
        return not self.mixed and self.outer.is_constant

    @property
    def is_outer(self) -> bool:
        return not self.mixed and self.inner.is_constant

    @property
    def alone(self) -> Form:
        return add([self.inner, self.outer])


class _Separation:
    """The algebra of `_Parts`."""

    def __init__(self, inner: Builder, outer: Builder) -> None:
        self._inner = inner
        self._outer = outer

    def affine(self, constant: float, linear: dict[int, float]) -> _Parts:
        own = {~slot: weight for slot, weight in linear.items() if slot < 0}
        others = {slot: weight for slot, weight in linear.items() if slot >= 0}
        return _Parts(Form(constant, own), Form(0.0, others))

    def add(self, parts: Sequence[_Parts]) -> _Parts:
        mixed = [pair for part in parts for pair in part.mixed]
        return _Parts(add(p.inner for p in parts), add(p.outer for p in parts), mixed)

    def call(self, name: str, arguments: Sequence[_Parts]) -> _Parts:
        if all(argument.is_inner for argument in arguments):
            return _Parts(inner=self._inner.call(name, [each.alone for each in arguments]))
        if all(argument.is_outer for argument in arguments):
            return _Parts(outer=self._outer.call(name, [each.alone for each in arguments]))
        if name == "over" and arguments[1].is_outer:
            return self._times(
                self._outer.call(name, [Form(1.0), arguments[1].alone]), arguments[0]
            )
        for factor, other in (arguments, arguments[::-1]) if name == "times" else ():
            if factor.is_outer:
                return self._times(factor.alone, other)
        raise Unreadable("The inputs do more than set prices.")

    def _times(self, factor: Form, parts: _Parts) -> _Parts:
        outer = self._outer.call("times", [factor, parts.outer])
        mixed = [(self._outer.call("times", [factor, price]), own) for price, own in parts.mixed]
        if factor.is_constant:
            return _Parts(parts.inner.scaled(factor.constant), outer, mixed)
        if not self._inner.is_affine(parts.inner):
            raise Unreadable("The inputs weigh a nonlinear cost.")
        return _Parts(Form(), outer, [*mixed, (factor, parts.inner)])


class _Dual:
    def __init__(self, problem: Parametric, program: Program) -> None:
        self._name = problem.name
        self._program = program
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._cones: list[Formula] = []
        self._conjugates: list[Formula] = []
        #: For each dual variable, the function of the program's columns that it multiplies.
        self._weighed: list[Affine] = []
        columns = program.columns
        for sign, side in ((1.0, columns.upper), (-1.0, columns.lower)):
            at = np.flatnonzero(np.isfinite(side))
            self._multipliers(Affine.of(at, sign, -sign * side[at]), 0.0)
        for block in program.blocks:
            self._add(block)

    def priced(self, prices: list[Form], rest: Form) -> Parametric:
        weighed = Affine.stack(self._weighed)
        cost = self._program.cost
        slopes = cost.transposed(np.ones(1), len(prices))
        by_column = Affine(weighed.columns, ~weighed.rows, weighed.values, slopes)
        balances = [add(pair) for pair in zip(unstack(by_column), prices, strict=True)]
        gains = {~at: gain for at, gain in enumerate(weighed.constant.tolist()) if gain}
        value = add([Form(float(cost.constant[0]), gains), rest]).scaled(-1.0)
        total = Formula.combined("add", [_formula(value), *self._conjugates])
        name = f"the dual of {self._name}"
        limits = [Limit(_formula(balance), name, True) for balance in balances]
        limits += [Limit(cone, name) for cone in self._cones]
        ends: Vector = np.array([self._lower, self._upper])
        return Parametric(self._name, Limit(total, name), limits, *ends)

    def _multipliers(self, functions: Affine, lower: object, upper: object = np.inf) -> list[Form]:
        first = len(self._lower)
        self._weighed.append(functions)
        self._lower += np.resize(np.array(lower), len(functions)).tolist()
        self._upper += np.resize(np.array(upper), len(functions)).tolist()
        return [Form(0.0, {~at: 1.0}) for at in range(first, len(self._lower))]

    def _add(self, block: Rows) -> None:
        multipliers = self._multipliers(block.linear, -np.inf if block.kind is Kind.EQUAL else 0.0)
        if block.kind in LINEAR_KINDS:
            return
        lower = 0.0 if block.kind is Kind.EXP else -np.inf
        upper = [np.inf, 0.0] if block.kind is Kind.ENTROPY else np.inf
        slopes = np.fromiter(self._multipliers(block.arguments, lower, upper), object)
        for m, w in zip(multipliers, block.split(slopes), strict=True):
            if block.kind is Kind.NORM:
                self._cones.append(_cone(w, m))
            elif block.kind is Kind.SQUARES:  # the conjugate |w|^2 / (4m) is at most t
                (t,) = self._multipliers(Affine.constants(-1.0), 0.0)
                self._cones.append(_cone([*w, add([t, m.scaled(-1.0)])], add([t, m])))
            elif block.kind is Kind.EXP:
                self._conjugates.append(_entropy(w[0], m, Form()))
            else:
                self._cones.append(_entropy(m, w[1].scaled(-1.0), w[0]))


def _formula(form: Form) -> Formula:
    return Formula.linear(form.constant, form.linear)


def _cone(entries: Sequence[Form], bound: Form) -> Formula:
    norm = Formula.combined("norm", [_formula(entry) for entry in entries])
    return Formula.combined("add", [norm, _formula(bound.scaled(-1.0))])


def _entropy(a: Form, b: Form, rest: Form) -> Formula:
    """`a log(a / b) - a + rest`."""
    log = Formula.combined("log", [Formula.combined("over", [_formula(a), _formula(b)])])
    product = Formula.combined("times", [_formula(a), log])
    return Formula.combined("add", [product, _formula(add([rest, a.scaled(-1.0)]))])
