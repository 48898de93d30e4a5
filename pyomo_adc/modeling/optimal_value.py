"""`OptimalValue`: the optimal value of an inner problem, as a term."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.block import BlockData

from pyomo_adc.convex.affine import Affine
from pyomo_adc.errors import ModelError, SolverFailure
from pyomo_adc.families.optimal_value import Member, OptimalValues
from pyomo_adc.graph.curvature import CONCAVE, CONVEX, UNKNOWN
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.problem import Role
from pyomo_adc.inner.follower import Follower
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.sharding import solve_now
from pyomo_adc.inner.stack import Stack
from pyomo_adc.modeling.difference import expression_range
from pyomo_adc.modeling.duals import agreed, declared_duals, read_duals
from pyomo_adc.modeling.exposure import constrain_to_optimum
from pyomo_adc.modeling.given import number
from pyomo_adc.modeling.hints import PerIndex
from pyomo_adc.modeling.inner_block import InnerBlock, Listed
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.modeling.inner_reader import InnerReader
from pyomo_adc.modeling.linking import Link
from pyomo_adc.modeling.registration import public_term
from pyomo_adc.modeling.stacked import Stacked
from pyomo_adc.nonlinear.family import NonlinearValues
from pyomo_adc.nonlinear.problem import Parametric
from pyomo_adc.nonlinear.solving import solved
from pyomo_adc.nonlinear.writing import Use, WriteOut
from pyomo_adc.reading.components import Contents, dual_sign
from pyomo_adc.reading.markers import marked_substitution
from pyomo_adc.reading.nodes import ADCTerm_SolveWith_prox_adc
from pyomo_adc.reading.reader import Reader, naming
from pyomo_adc.reading.substitution import Substitution, leaves
from pyomo_adc.reading.term import InnerSolution, ScenarioValues, Term
from pyomo_adc.watch import Watch


class ByScenario(NamedTuple):
    """The optima of the inner problems of a stacked ``OptimalValue``.

    Attributes:
        values: The N optimal values, unweighted. One is infinite where there is no optimum.
        solutions: An N x n array, with the inner variables ``y`` of each scenario.
    """

    values: np.ndarray
    solutions: np.ndarray


class InnerReading(NamedTuple):
    problem: InnerProblem
    substitution: Substitution
    is_follower: bool  # whether the outer problem has the inner variables too
    #: Of a follower's own reading in a solve. Without it, the outer problem has its multipliers.
    follower: Follower | None = None


class OptimalValueData(InnerBlock):
    def by_scenario(self) -> ByScenario:
        """Solve each inner problem of a ``stacked`` term at the outer variables' current values.

        Returns:
            The named tuple ``(values, solutions)``. ``values[s]`` is the optimal value of
            scenario ``s``, infinite if it has none, and ``solutions[s]`` its inner variables.

        Raises:
            ModelError: If the term is not stacked, or an outer variable has no value.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_adc as adc
            >>> m = pyo.ConcreteModel()
            >>> m.x = pyo.Var(initialize=3)
            >>> problems = adc.Stacked([m.x], cost=[0], outer_cost=[[1]], lower=[[1], [2]])
            >>> m.f = adc.OptimalValue(stacked=problems)  # min x * y, with y >= 1 or y >= 2
            >>> m.f.by_scenario().values.round(6).tolist()
            [3.0, 6.0]
        """
        if self._stacked is None:
            raise ModelError(f"'{self.name}' is one inner problem. Read its variables' values.")
        with self._frozen(self._standing) as reader:
            optima = solve_now(self._stacked._read(reader)[0])
        return ByScenario(self._stacked.sense * optima.value, optima.y)

    def _read(self, reader: Reader) -> Form:
        if self._stacked is not None:
            stack, weights = self._stack(reader)
            return self._node(reader, stack, weights, -1).scaled(self._stacked.sense)
        inner = self._inner(reader)
        is_follower = self._exposed and reader.substitution.key == self._marked()[0].key
        if isinstance(inner.data, Parametric):
            return self._nonlinear(reader, inner, is_follower).scaled(inner.sense)
        reading = InnerReading(inner, reader.substitution, is_follower)
        key = reader.key(self, reading)
        node = self._node(reader, inner.data, np.ones(1), key)
        if is_follower:
            follower = constrain_to_optimum(self, reader, inner, node)
            reader.readings[key] = self, reading._replace(follower=follower)
        return add([node, inner.outer]).scaled(inner.sense)

    def _nonlinear(self, reader: Reader, inner: InnerProblem, is_follower: bool) -> Form:
        problem = inner.data
        assert isinstance(problem, Parametric)
        substitution = reader.substitution

        def envelope() -> list[Member] | None:
            with reader.entered(self, substitution):
                smooth = self._reader_of_block(reader).envelope()
            if smooth is None:
                return None
            return [Member(smooth, np.ones(1), -1, self._given_lipschitz())]

        node = reader.builder.term(NonlinearValues, problem, self, problem.inputs)
        use = Use(problem, next(iter(node.linear)), envelope)
        if is_follower:
            use.exposed = [int(reader.slot(variable)) for variable in inner.variables]
            use.duals = read_duals(self, reader, inner)
        reader.required.setdefault(WriteOut, WriteOut()).uses.append(use)
        return node

    def _has_scenarios(self) -> bool:
        return self._stacked is not None

    def _read_scenarios(self, reader: Reader) -> ScenarioValues:
        assert self._stacked is not None
        stack, weights = self._stack(reader)
        sense = self._stacked.sense
        if reader.frozen:
            return ScenarioValues(Affine.constants(sense * solve_now(stack).value), weights)
        whole = Member(stack, np.ones(1), -1, self._given_lipschitz())
        inputs = stack.inputs[0].tolist()
        first = len(reader.builder.nodes)
        for block in range(stack.count):
            item = [whole._replace(blocks=range(block, block + 1))]
            # A layer of their own, so that a large sum beside them does not decompose them.
            reader.builder.term(
                OptimalValues, item, self, inputs, _curvature(stack), layer=("scenarios", first)
            )
        return ScenarioValues(Affine.of(first + np.arange(stack.count), sense), weights)

    def _stack(self, reader: Reader) -> tuple[Stack, Any]:
        assert self._stacked is not None
        if any(self.component_objects((pyo.Var, pyo.Constraint, pyo.Objective))):
            raise ModelError(f"'{self.name}' is stacked, so it takes no components. Remove them.")
        return self._stacked._read(reader)

    def _node(self, reader: Reader, data: Any, weights: Any, key: int) -> Form:
        item = [Member(data, weights, key, self._given_lipschitz())]
        inputs = data.inputs[0].tolist()
        return reader.builder.term(
            OptimalValues, item, self, inputs, _curvature(data), layer=isinstance(data, Stack)
        )

    def _given_lipschitz(self) -> float | None:
        if self._lipschitz[0] is None:
            return None
        lipschitz = number(self._lipschitz[0], f"lipschitz of '{self.name}'")
        if lipschitz < 0:
            raise ModelError(f"lipschitz of '{self.name}' is {lipschitz:g}. Give a bound >= 0.")
        return lipschitz

    def _constrain(self, reader: Reader) -> None:
        if not self._exposed:
            return
        substitution, ties = self._marked()
        reader.term(ADCTerm_SolveWith_prox_adc(self, substitution))
        for variable, replacement in ties:
            with naming(self):
                gap = reader.polynomial(variable - replacement, self)
                if gap.constant or not gap.is_constant:
                    reader.constrain(gap, f"the optimality of {self.name}", Role.EQUALITY)

    def _marked(self) -> tuple[Substitution, list[tuple[Any, Any]]]:
        """What was substituted in the follower: for outer variables, and for its own.

        Whatever has taken the place of one of its own must equal it.
        """
        pairs = marked_substitution(self).pairs
        ties = [pair for pair in pairs if self._owns(pair[0])]
        return Substitution(tuple(pair for pair in pairs if not self._owns(pair[0]))), ties

    def _inner(self, reader: Reader) -> InnerProblem:
        return self._reader_of_block(reader).read()

    def _reader_of_block(self, reader: Reader) -> InnerReader:
        replacements = [new for _, new in reader.substitution.pairs]
        for leaf in filter(self._owns, leaves(replacements)) if replacements else ():
            raise ModelError(
                f"'{leaf.name}' is an inner variable of '{self.name}', so it cannot stand for an "
                "outer one there. Keep the outer variable, and tie the two by a constraint."
            )
        linked = {id(variable) for variable, _ in self._links}
        if self._exposed and all(id(variable) in linked for variable in self._variables()):
            raise ModelError(
                f"'{self.name}' has expose=True, but no inner variable. Declare the follower's "
                "variables on its block, or list those that are declared elsewhere in `inner=`."
            )
        return InnerReader(self, reader, linked)

    def _holds(self) -> Iterator[Any]:
        yield self._stacked
        yield self._lipschitz
        yield from (outer for _, outer in self._links)
        blocks = [self]  # not `component_data_objects`, since a deactivated term has a value too
        for block in blocks:
            for component in block.component_map(active=True).values():
                if component.ctype in (pyo.Objective, pyo.Constraint):
                    yield from (data.expr for data in component.values() if data.active)
                elif issubclass(component.ctype, pyo.Block):
                    blocks += (data for data in component.values() if data.active)
        for variable in self._variables():
            yield from (variable._lb, variable._ub)

    def _leaves(self) -> list[Any]:
        """The outer model may use an inner variable that the follower's constraints leave out."""
        return leaves([*super()._leaves(), *(self._variables() if self._exposed else ())])

    def _value(self) -> float:
        with self._frozen() as reader:
            if self._stacked is not None:
                stack, weights = self._stacked._read(reader)
                return self._stacked.sense * float(solve_now(stack).value @ weights)
            inner = self._inner(reader)
            return inner.sense * (float(_solved_now(inner).value[0]) + inner.outer.constant)

    def _range(self, reader: Reader) -> tuple[float, float]:
        """An optimal value is a value of the objective."""
        objectives = Contents(self).objectives
        if len(objectives) != 1:
            return super()._range(reader)
        return expression_range(reader, objectives[0].expr)

    def _like(self) -> Any:
        return next(iter(Contents(self).objectives), 1.0)

    def _solution(self, reading: InnerReading, report: Optima) -> InnerSolution:
        if self._exposed and not reading.is_follower:
            return InnerSolution()  # a copy: the variables belong to the follower itself
        inner = reading.problem
        y = report.y[0] if inner.shift is None else report.y[0] - inner.shift @ report.inputs[0]
        values = [] if reading.is_follower else list(zip(inner.variables, y.tolist(), strict=False))
        with reading.substitution.evaluated():
            values += [(v, pyo.value(outer)) for v, outer in self._links if not v.fixed]
        duals = _duals(inner, report.mu[0])
        if reading.is_follower and declared_duals(self):
            is_chosen = reading.follower is None or reading.follower.multipliers is not None
            duals = agreed(self, duals, values, is_chosen)
        return InnerSolution(values, duals, _reduced_costs(inner, report), reading.substitution)

    def _constraints_at(self, reading: InnerReading, rows: Sequence[int]) -> list[Any]:
        sources = reading.problem.rows
        found = ComponentSet(sources[row][0] for row in rows if row < len(sources))
        return [constraint for constraint in found if constraint is not None]

    def _unused_solution(self) -> InnerSolution:
        if self._stacked is not None:
            return InnerSolution()
        with self._frozen(self._standing) as reader:
            inner = self._inner(reader)
        with np.errstate(all="ignore"):
            optima = _solved_now(inner)
        if not np.isfinite(optima.value[0]):
            return InnerSolution()
        return self._solution(InnerReading(inner, self._standing, self._exposed), optima)


def _solved_now(inner: InnerProblem) -> Optima:
    """Of a frozen reading."""
    if isinstance(inner.data, Stack):
        return solve_now(inner.data)
    answer = solved(inner.data, {}, Watch())
    if np.isnan(answer.value):
        raise SolverFailure(f"no optimum of the inner problem '{inner.data.name}' was found")
    mu, nu = np.split(answer.multipliers[None], [len(inner.rows)], axis=1)
    return Optima(np.array([answer.value]), answer.y[None], mu, nu, 0 * mu, np.empty((1, 0)))


def _curvature(data: Any) -> int:
    """Of the minimum, as a function of its inputs."""
    if not isinstance(data, Stack):
        return UNKNOWN
    return CONVEX if not data.moves_cost else UNKNOWN if data.moves_rows else CONCAVE


def _reduced_costs(inner: InnerProblem, report: Optima) -> Iterator[tuple[Any, float, float]]:
    """The change of the inner objective per unit of the bound that holds each variable."""
    multipliers = np.array(report.nu[0])
    if inner.shift is not None:  # the bounds of shifted variables are the last rows
        bounded = np.zeros(len(multipliers), dtype=bool)
        bounded[: len(inner.variables)] = [v.has_lb() or v.has_ub() for v in inner.variables]
        multipliers[inner.shift.any(axis=1) & bounded] = report.mu[0][len(inner.rows) :]
    for variable, multiplier in zip(inner.variables, multipliers.tolist(), strict=False):
        if not np.isnan(multiplier):
            yield variable, 0.0 - inner.sense * multiplier, inner.sense


def _duals(inner: InnerProblem, multipliers: Any) -> Any:
    """The inner problem's own duals. It is a generator, since few callers want them."""
    for (constraint, right), multiplier in zip(inner.rows, multipliers.tolist(), strict=False):
        if constraint is not None and not np.isnan(multiplier):
            yield constraint, -inner.sense * multiplier * dual_sign(constraint, right)


@public_term(OptimalValueData)
class OptimalValue(Term):
    """The optimal value ``v(x) = min_y {f(x, y) : y in Y(x)}`` of an inner problem, or a maximum.

    The term is a Pyomo block. Declare on it the inner variables ``y``, their constraints and one
    objective, statement by statement or in a rule. Every other variable in these is an outer
    variable ``x``, and may be anywhere in them. For each ``x`` the problem must be convex in
    ``y``, and ``y`` must be continuous. A solve keeps ``x`` where the inner problem has an
    optimum, and leaves an optimal ``y`` in the inner variables.

    ``link``, ``expose``, ``lipschitz``, ``stacked`` and ``inner`` may each be a rule
    ``(parent, *index)`` that returns the value, where ``parent`` is the block that holds the
    term. To change any keyword later, call ``term.set_data(...)``; a new ``rule`` empties the
    block and builds it again.

    Args:
        *sets: Index sets, as for any Pyomo component. There is then a term for each index.
        rule: A function ``(block, *index)`` that declares the inner problem on ``block``, as
            under the decorator ``@m.OptimalValue(...)``. It may instead return, or itself be, a
            Block or a ConcreteModel, which is copied.
        link: For a copied model, a dict from the names of its variables or mutable Params to
            the outer variables, expressions or numbers that take their place. An indexed one
            takes an indexed Var, a dict or a list. A linked variable's bounds still hold.
        expose: If true, the outer model may use the inner variables, which are constrained to be
            optimal. That makes a bilevel program with this term as the follower. Ties favour
            the leader. For an indexed term it may be a dict by index.
        lipschitz: A bound, at least 0, on the length of the gradient of ``v`` through the
            constraints' right-hand sides. ``method='plain'`` and ``adc.majorize`` tighten
            constraints by it, and estimate it if it is not given. It is a number, an expression
            of mutable Params, or a dict by index.
        stacked: An ``adc.Stacked``, which gives many inner problems as arrays. The term is then
            the weighted sum of their optimal values, and takes no components, ``rule``,
            ``link``, ``inner`` or ``expose``.
        inner: Variables that are declared elsewhere on the model, but are inner variables of
            this term: a Var, a member or a slice of one, or a list of those.
        **block: Pyomo's ``name`` and ``doc``.

    Attributes:
        expr: The optimal value, for use in the objective or on either side of a constraint.
            ``pyo.value(term.expr)`` solves the inner problem at the current ``x``. It is
            infinite where there is no optimum.

    Methods:
        by_scenario(): For a ``stacked`` term, return the arrays ``(values, solutions)``, with
            each scenario's optimal value and inner variables at the current ``x``.

    Raises:
        ModelError: If ``rule`` returns anything but a block or None, or ``link`` or ``inner``
            names something unsuitable. When the term is evaluated or solved: if the inner
            problem is not convex, has integer variables, or has not exactly one active
            objective; or if an inner variable is used outside without ``expose``.

    Example:
        Capacity costs 2 a unit now. Any shortage is bought later at 3.

        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.capacity = pyo.Var(bounds=(0, 10))
        >>> @m.OptimalValue()
        ... def later(b):
        ...     b.bought = pyo.Var(within=pyo.NonNegativeReals)
        ...     b.met = pyo.Constraint(expr=m.capacity + b.bought >= 15)
        ...     b.cost = pyo.Objective(expr=3 * b.bought)
        >>> m.cost = pyo.Objective(expr=2 * m.capacity + m.later.expr)
        >>> results = pyo.SolverFactory("prox_adc").solve(m)
        >>> round(m.capacity.value), round(m.later.bought.value), round(pyo.value(m.later.expr))
        (10, 5, 15)
    """

    def __init__(
        self,
        *sets: Iterable[Hashable],
        rule: Callable[..., BlockData | None] | BlockData | None = None,
        link: Link | Callable[..., Link] | None = None,
        expose: bool | PerIndex = False,
        lipschitz: PerIndex | None = None,
        stacked: Stacked | Callable[..., Stacked] | None = None,
        inner: Listed | Callable[..., Listed] | None = None,
        **block: object,
    ) -> None:
        super().__init__(
            *sets,
            rule=rule,
            link=link,
            expose=expose,
            lipschitz=lipschitz,
            stacked=stacked,
            inner=inner,
            **block,
        )
