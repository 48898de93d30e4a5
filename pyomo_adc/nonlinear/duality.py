"""The conic dual of a problem whose inputs only set the prices of its variables.

Its optimal value is concave in those prices, and in the dual they are right-hand sides. So the
dual, unlike the optimality conditions, keeps a model convex. A row `shape(v) + l <= 0` with the
multiplier `m` gives `m shape(v) = max_w w'v - conjugate(w, m)`.

The value rises with a price whose factor is nonnegative. So a concave price may give way to a
variable that is at most that price, which keeps the model convex too.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.subproblem import Plan, Subproblem
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.program import LINEAR_KINDS, Kind, Program, Rows
from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.curvature import CONCAVE, CONVEX
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.problem import Problem, Role
from pyomo_adc.graph.statement import Row, Statement
from pyomo_adc.inner.probes import probes
from pyomo_adc.nonlinear.factors import are_nonnegative
from pyomo_adc.nonlinear.problem import Limit, Parametric
from pyomo_adc.nonlinear.separation import separated
from pyomo_adc.nonlinear.solving import frozen

Pairs = list[tuple[Form, Form]]  # the sum of their products
#: By a node's curvature: the sign that makes it concave.
TO_CONCAVE = {CONCAVE: 1.0, CONVEX: -1.0}


def dual_of(problem: Parametric, outer: Builder) -> Parametric | None:
    """The dual, as a problem whose minimum is minus this one's and whose inputs are slots of
    `outer`. It is None unless the inputs only set prices, and the rest has a conic form."""
    if problem.moves_limits:
        return None
    statement = frozen(replace(problem, cost=Limit(Formula.linear(0.0, {}), "")), {})
    cost = separated(problem.cost.body, statement.builder, outer)
    if cost is None:
        return None
    mixed = _with_affine_factors(cost.mixed, statement, outer)
    if mixed is None:
        return None
    statement.objective = statement.builder.lowered(cost.inner)
    statement.add_domains()
    primal = statement.problem()
    if not primal.is_convex:
        return None
    program = _conic_form(primal)
    if Kind.SMOOTH in program.kinds:
        return None
    pairs = [(outer.lowered(price), factor) for price, factor in [*mixed, (cost.outer, Form(1.0))]]
    dual = _Dual(problem, program)
    stand_ins = {
        slot: dual.stand_in(slot, sign)
        for slot, sign in _monotone_nodes(pairs, outer, statement, program).items()
    }
    pairs = [(_substituted(price, stand_ins), factor) for price, factor in pairs]
    prices = _by_slot([(factor, price) for price, factor in pairs])
    by_column = [prices.get(slot, Form()) for slot in statement.variables]
    by_column += [Form()] * (program.width - len(by_column))
    return dual.priced(by_column, add(price.scaled(factor.constant) for price, factor in pairs))


def _by_slot(pairs: Pairs) -> dict[int, Form]:
    """What multiplies each slot of the first forms, in `sum(first * second)`."""
    parts = defaultdict(list)
    for first, second in pairs:
        for slot, weight in first.linear.items():
            if weight:
                parts[slot].append(second.scaled(weight))
    return {slot: add(each) for slot, each in parts.items()}


def _substituted(form: Form, slots: dict[int, int]) -> Form:
    """The form with new slots for some of its own."""
    return Form(form.constant, {slots.get(s, s): w for s, w in form.linear.items() if w})


def _with_affine_factors(mixed: Pairs, inner: Statement, outer: Builder) -> Pairs | None:
    """The prices and factors, with a new inner variable for each node of a factor: one above a
    convex node whose price is nonnegative, or below a concave one whose price is not positive.
    None if a node is neither.

    The prices of proportional factors are added up, since they may be convex only together.
    """
    builder = inner.builder
    pairs = [(builder.lowered(factor), price) for price, factor in mixed]
    lifted = {}
    for slot, price in _by_slot(pairs).items():
        node = builder.nodes[slot]
        if node.family is None:
            continue
        sign = TO_CONCAVE.get(node.curvature)
        if sign is None or outer.interval(outer.lowered(price).scaled(sign))[1] > 0:
            return None
        (lifted[slot],) = inner.add_variables([node.interval], node.name)
        body = Form(0.0, {lifted[slot]: sign, slot: -sign})
        inner.rows.append(Row(body, Role.INEQUALITY, node.name))
    groups: dict[Hashable, tuple[list[Form], Form]] = {}
    for factor, price in pairs:
        factor = _substituted(factor, lifted)
        lead = factor.linear[min(factor.linear)] if factor.linear else 1.0
        unit = Form(factor.constant / lead, {s: w / lead for s, w in factor.linear.items()})
        groups.setdefault(unit.signature(), ([], unit))[0].append(price.scaled(lead))
    return [(add(prices), unit) for prices, unit in groups.values()]


def _monotone_nodes(
    pairs: Pairs, outer: Builder, inner: Statement, program: Program
) -> dict[int, float]:
    """The nodes in the prices, with the signs that make them concave. There are none unless the
    minimum is proved to rise with each such concave function, since it takes all to be concave."""
    signs = {}
    factors = []
    for slot, factor in _by_slot(pairs).items():
        node = outer.nodes[slot]
        if node.family is not None and not factor.is_constant:
            if node.curvature not in TO_CONCAVE:
                return {}
            signs[slot] = TO_CONCAVE[node.curvature]
            factors.append(factor.scaled(signs[slot]))
    return signs if factors and are_nonnegative(factors, inner, program) else {}


def _conic_form(primal: Problem) -> Program:
    """A convex problem as a program. Its subproblem is the problem itself, at any centre."""
    ones = np.ones(primal.graph.size)
    graph = OpenGraph(primal.graph, Context(ones, standalone=True))
    centre = graph.evaluate(probes(primal.lower, primal.upper)[0])
    nothing = np.zeros(len(primal.rows))
    plan = Plan(ones, nothing + 1, primal.sides, primal.sides & False)
    return Subproblem(Merit(primal, nothing, nothing), centre, plan).program


class _Dual:
    """The dual of a program, which has a variable for each finite bound, row and cone argument."""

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

    def stand_in(self, slot: int, sign: float) -> int:
        """The slot of a new variable `t` with `sign * t <= sign * input`."""
        (t,) = self._multipliers(Affine.constants(0.0), -np.inf)
        self._cones.append(_formula(add([t, Form(0.0, {slot: -1.0})]).scaled(sign)))
        return next(iter(t.linear))

    def priced(self, prices: list[Form], rest: Form) -> Parametric:
        """Minimise minus the Lagrangian's constant part, where its slope in each column is zero.

        The program's cost gains `prices[j]` times its column `j`, and `rest`.
        """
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

    def _multipliers(
        self, functions: Affine, lower: ArrayLike, upper: ArrayLike = np.inf
    ) -> list[Form]:
        """New dual variables within these bounds, which multiply `functions` in the Lagrangian.
        Bounds that are too few are repeated."""
        first = len(self._lower)
        self._weighed.append(functions)
        self._lower += np.resize(np.array(lower), len(functions)).tolist()
        self._upper += np.resize(np.array(upper), len(functions)).tolist()
        return [Form(0.0, {~at: 1.0}) for at in range(first, len(self._lower))]

    def _add(self, block: Rows) -> None:
        """Add each row's multiplier `m`, the multipliers `w` of its arguments, and its conjugate.

        A norm needs `|w| <= m`. A sum of squares costs `|w|^2 / (4m)`, and an exponential costs
        `w log(w / m) - w`. A relative entropy needs `m log(m / -w[1]) - m + w[0] <= 0`. Powers and
        means need a geometric mean.
        """
        multipliers = self._multipliers(block.linear, -np.inf if block.kind is Kind.EQUAL else 0.0)
        if block.kind in LINEAR_KINDS:
            return
        lower = 0.0 if block.kind is Kind.EXP else -np.inf
        upper: ArrayLike = [np.inf, 0.0] if block.kind is Kind.ENTROPY else np.inf
        if block.kind in (Kind.POWER, Kind.MEAN):  # these fall with their arguments, or rise
            upper = np.where(block.exponents[block.owners] < 1, 0.0, np.inf)
        slopes = np.fromiter(self._multipliers(block.arguments, lower, upper), object)
        for at, (m, w) in enumerate(zip(multipliers, block.split(slopes), strict=True)):
            if block.kind is Kind.NORM:
                self._cones.append(_cone(w, m))
            elif block.kind is Kind.SQUARES:  # the conjugate |w|^2 / (4m) is at most t
                (t,) = self._multipliers(Affine.constants(-1.0), 0.0)
                self._cones.append(_cone([*w, add([t, m.scaled(-1.0)])], add([t, m])))
            elif block.kind is Kind.EXP:
                self._conjugates.append(_entropy(w[0], m, Form()))
            elif block.kind is Kind.ENTROPY:
                self._cones.append(_entropy(m, w[1].scaled(-1.0), w[0]))
            elif block.kind is Kind.MEAN:
                share = float(block.exponents[at])
                self._cones.append(_mean(m, w[0].scaled(-1.0), w[1].scaled(-1.0), share))
            else:
                self._cones.append(self._power_cone(m, w[0], float(block.exponents[at])))

    def _power_cone(self, m: Form, w: Form, power: float) -> Formula:
        """The limit that makes a new variable `t` at least the conjugate of a power."""
        (t,) = self._multipliers(Affine.constants(-1.0), 0.0 if power > 0 else -np.inf)
        if power > 1:
            return _mean(w, m, t, 1 / power)
        if power > 0:
            return _mean(m, w.scaled(-1.0), t, power)
        return _mean(t.scaled(-1.0), m, w.scaled(-1.0), 1 / (1 - power))


def _formula(form: Form) -> Formula:
    """An affine form as a formula."""
    return Formula.linear(form.constant, form.linear)


def _cone(entries: Sequence[Form], bound: Form) -> Formula:
    """`|entries| - bound`, which is at most zero in the second-order cone."""
    norm = Formula.combined("norm", [_formula(entry) for entry in entries])
    return Formula.combined("add", [norm, _formula(bound.scaled(-1.0))])


def _mean(below: Form, a: Form, b: Form, share: float) -> Formula:
    """`below - (a / share)**share * (b / (1 - share))**(1 - share)`. It is at most zero just if
    `a u + b v >= below * u**share * v**(1 - share)` for all `u, v >= 0`."""
    roots = [_formula(each.scaled(1 / p)).power(p) for each, p in ((a, share), (b, 1 - share))]
    return Formula.combined("add", [_formula(below), Formula.combined("times", roots, -1.0)])


def _entropy(a: Form, b: Form, rest: Form) -> Formula:
    """`a log(a / b) - a + rest`."""
    log = Formula.combined("log", [Formula.combined("over", [_formula(a), _formula(b)])])
    product = Formula.combined("times", [_formula(a), log])
    return Formula.combined("add", [product, _formula(add([rest, a.scaled(-1.0)]))])
