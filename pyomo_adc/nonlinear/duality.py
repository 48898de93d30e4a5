"""The conic dual of a problem whose inputs only set the prices of its variables.

Its optimal value is concave in those prices, and in the dual they are right-hand sides. So the
dual, unlike the optimality conditions, keeps a model convex. A row `shape(v) + l <= 0` with the
multiplier `m` gives `m shape(v) = max_w w'v - conjugate(w, m)`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pyomo_adc.algorithm.merit import Merit
from pyomo_adc.algorithm.subproblem import Plan, Subproblem
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.program import LINEAR_KINDS, Kind, Program, Rows
from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.problem import Problem
from pyomo_adc.inner.probes import probes
from pyomo_adc.nonlinear.problem import Limit, Parametric
from pyomo_adc.nonlinear.separation import separated
from pyomo_adc.nonlinear.solving import frozen

DUALISED = LINEAR_KINDS | {Kind.NORM, Kind.SQUARES, Kind.EXP, Kind.ENTROPY}


def dual_of(problem: Parametric, outer: Builder) -> Parametric | None:
    """The dual, as a problem whose minimum is minus this one's and whose inputs are slots of
    `outer`. It is None unless the inputs only set prices and every cone is among `DUALISED`."""
    if problem.moves_limits:
        return None
    statement = frozen(replace(problem, cost=Limit(Formula.linear(0.0, {}), "")), {})
    cost = separated(problem.cost.body, statement.builder, outer)
    if cost is None:
        return None
    statement.objective = statement.builder.lowered(cost.inner)
    statement.add_domains()
    primal = statement.problem()
    if not primal.is_convex:
        return None
    program = _conic_form(primal)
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
        `w log(w / m) - w`. A relative entropy needs `m log(m / -w[1]) - m + w[0] <= 0`.
        """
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
    """An affine form as a formula."""
    return Formula.linear(form.constant, form.linear)


def _cone(entries: Sequence[Form], bound: Form) -> Formula:
    """`|entries| - bound`, which is at most zero in the second-order cone."""
    norm = Formula.combined("norm", [_formula(entry) for entry in entries])
    return Formula.combined("add", [norm, _formula(bound.scaled(-1.0))])


def _entropy(a: Form, b: Form, rest: Form) -> Formula:
    """`a log(a / b) - a + rest`."""
    log = Formula.combined("log", [Formula.combined("over", [_formula(a), _formula(b)])])
    product = Formula.combined("times", [_formula(a), log])
    return Formula.combined("add", [product, _formula(add([rest, a.scaled(-1.0)]))])
