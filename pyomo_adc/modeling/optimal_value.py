"""`OptimalValue`: the optimal value of an inner problem, as a term."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.families.optimal_value import Member, OptimalValues
from pyomo_adc.graph.curvature import CONCAVE, CONVEX, UNKNOWN
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.problem import Role
from pyomo_adc.inner.sharding import solve_now
from pyomo_adc.inner.stack import Stack
from pyomo_adc.levels.level import Level, Use
from pyomo_adc.modeling.confidence import mean_interval
from pyomo_adc.modeling.duals import read_duals
from pyomo_adc.modeling.exposure import constrain_to_optimum
from pyomo_adc.modeling.expressions import expression_range
from pyomo_adc.modeling.given import optional_bound
from pyomo_adc.modeling.held_out import Estimate, HeldOut, HeldOutTerm
from pyomo_adc.modeling.hints import PerIndex, Scalar
from pyomo_adc.modeling.inner_block import Listed
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.modeling.inner_solution import InnerReading, SolvableBlock
from pyomo_adc.modeling.level_reader import refuse_duals
from pyomo_adc.modeling.linking import Link
from pyomo_adc.modeling.stacked import Stacked
from pyomo_adc.nonlinear.family import NonlinearValues
from pyomo_adc.nonlinear.problem import Parametric
from pyomo_adc.nonlinear.proofs import with_envelope
from pyomo_adc.nonlinear.writing import Convex, WriteOut
from pyomo_adc.reading.components import Contents
from pyomo_adc.reading.container import register_term
from pyomo_adc.reading.markers import marked_substitution
from pyomo_adc.reading.nodes import ADCTerm_SolveWith_prox_adc
from pyomo_adc.reading.ownership import is_term_type
from pyomo_adc.reading.reader import Reader, naming
from pyomo_adc.reading.substitution import Substitution, leaves
from pyomo_adc.reading.term import ScenarioValues

#: The key of a `Member` whose inner solution is not loaded into the model.
NO_REPORT = -1


class ByScenario(NamedTuple):
    """The optima of the inner problems of a stacked ``OptimalValue``.

    Attributes:
        values: The N optimal values, unweighted. One is infinite where there is no optimum.
        solutions: An N x n array, with the inner variables ``y`` of each scenario.
    """

    values: np.ndarray
    solutions: np.ndarray


class OptimalValueData(SolvableBlock, HeldOut):
    """One `OptimalValue`. It reads itself into nodes, and a follower also into rows."""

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
            raise ModelError(
                f"'{self.name}' is one inner problem, and by_scenario() needs `stacked=`. Read "
                f"pyo.value({self.name}.expr) and its variables' values instead."
            )
        with self._frozen(self._standing) as reader:
            optima = solve_now(self._stacked._read(reader)[0])
        return ByScenario(self._stacked.sense * optima.value, optima.y)

    def _on(self, data: dict[str, object], confidence: float) -> Estimate:
        self._require_sample()
        return super()._on(data, confidence)

    def _estimate(self, confidence: float) -> Estimate:
        """The interval for the scenarios' mean, scaled by the sum of their weights."""
        self._require_sample()
        with self._frozen(self._standing) as reader:
            functions, weights = self._read_scenarios(reader)
        if not weights.any():
            return Estimate(0.0, 0.0, 0.0)
        values, shares = functions.constant[weights > 0], weights[weights > 0] / weights.sum()
        ends = mean_interval(values, shares, confidence)
        return Estimate.within(shares @ values, ends, weights.sum())

    def _require_sample(self) -> None:
        if self._stacked is None:
            raise ModelError(
                f"out_of_sample() of '{self.name}' needs an adc.Stacked as `stacked=`, both in the "
                "term and as the new data. For scenarios that are blocks, give an indexed "
                "OptimalValue as the `loss` of a risk term's out_of_sample."
            )

    def _read(self, reader: Reader) -> Form:
        """`sense * (a node for the minimum + the outer part of the cost)`. A follower's own
        reading, unlike that of a substituted copy, also constrains its variables to be optimal."""
        if self._stacked is not None:
            stack, weights = self._stack(reader)
            return self._node(reader, stack, weights, NO_REPORT).scaled(self._stacked.sense)
        inner = self._inner(reader)
        is_follower = self._exposed and reader.substitution.key == self._marked()[0].key
        reading = InnerReading(inner, reader.substitution, is_follower)
        key = reader.key(self, reading)
        if isinstance(inner.data, Level):
            return self._level(reader, inner, key, is_follower).scaled(inner.sense)
        if isinstance(inner.data, Parametric):
            return self._nonlinear(reader, inner, is_follower).scaled(inner.sense)
        node = self._node(reader, inner.data, np.ones(1), key, is_follower)
        if is_follower:
            follower = constrain_to_optimum(self, reader, inner, node)
            reader.readings[key] = self, reading._replace(follower=follower)
        return add([node, inner.outer]).scaled(inner.sense)

    def _level(self, reader: Reader, inner: InnerProblem, key: int, is_follower: bool) -> Form:
        """A variable for a minimum that has no dual. The solver holds it to the true value."""
        level = inner.data
        assert isinstance(level, Level) and inner.inputs is not None
        if reader.is_evaluating:
            return Form(inner.sense * ADCTerm_SolveWith_prox_adc(self, reader.substitution)())
        exposed = None
        if is_follower:
            refuse_duals(self, (level.doubt and "is not proved convex") or "has integers or terms")
            exposed = np.array([reader.slot(v) for v in inner.variables], dtype=np.intp)
        slot = reader.hidden(f"the value of {self.name}")
        reader.levels[key] = Use(level, inner.inputs, slot, exposed)
        return Form(inner.outer.constant, {slot: 1.0})

    def _nonlinear(self, reader: Reader, inner: InnerProblem, is_follower: bool) -> Form:
        """A node for a minimum that is no LP or QP. `WriteOut` later puts it into the outer
        problem."""
        problem = inner.data
        assert isinstance(problem, Parametric)

        def envelope() -> list[Member] | None:
            inputs = {slot: reader.builder.nodes[slot].interval for slot in problem.inputs}
            smooth = with_envelope(problem, inputs, reader.watch)
            if smooth is None:
                return None
            return [Member(smooth, np.ones(1), NO_REPORT, self._given_lipschitz())]

        node = reader.builder.term(NonlinearValues, problem, self, problem.inputs)
        use = Convex(problem, next(iter(node.linear)), envelope)
        if is_follower:
            use.exposed = [int(reader.slot(variable)) for variable in inner.variables]
            use.duals = read_duals(self, reader, inner)
        reader.required.setdefault(WriteOut, WriteOut()).uses.append(use)
        return node

    def _has_scenarios(self) -> bool:
        return self._stacked is not None

    def _read_scenarios(self, reader: Reader) -> ScenarioValues:
        """A node for each scenario of a stacked term, with the weights."""
        assert self._stacked is not None
        stack, weights = self._stack(reader)
        sense = self._stacked.sense
        if reader.frozen:
            return ScenarioValues(Affine.constants(sense * solve_now(stack).value), weights)
        whole = Member(stack, np.ones(1), NO_REPORT, self._given_lipschitz())
        inputs = stack.inputs[0].tolist()
        first = len(reader.builder.nodes)
        for block in range(stack.count):
            item = [whole._replace(blocks=range(block, block + 1))]
            # A layer of their own, so that a large sum beside them does not decompose them.
            reader.builder.term(
                OptimalValues, item, self, inputs, _curvature(stack), layer=("scenarios", first)
            )
        return ScenarioValues(Affine.of(first + np.arange(stack.count), sense), weights)

    def _stack(self, reader: Reader) -> tuple[Stack, Vector]:
        """A stacked term's problems and weights."""
        assert self._stacked is not None
        if any(self.component_objects((pyo.Var, pyo.Constraint, pyo.Objective))):
            raise ModelError(
                f"'{self.name}' is stacked, so it takes no variables, constraints or "
                "objectives. Remove them, or give stacked=None."
            )
        return self._stacked._read(reader)

    def _node(
        self, reader: Reader, data: Stack, weights: Vector, key: int, is_follower: bool = False
    ) -> Form:
        """A node for `weights @ minima`. The family files the inner solution under `key`."""
        item = [Member(data, weights, key, self._given_lipschitz())]
        inputs = data.inputs[0].tolist()
        # A constant is both convex and concave, and a follower's optimality needs the second.
        curvature = CONCAVE if is_follower and not data.moves_rows else _curvature(data)
        # `layer` keeps LPs and QPs apart from the envelopes of smooth problems, which have False.
        return reader.builder.term(OptimalValues, item, self, inputs, curvature, layer=True)

    def _given_lipschitz(self) -> float | None:
        (given,) = self._lipschitz
        return None if given is None else optional_bound(given, f"lipschitz of '{self.name}'")

    def _constrain(self, reader: Reader) -> None:
        """Read a follower even if its value is not used, and tie its variables to their
        replacements."""
        if not self._exposed:
            return
        substitution, ties = self._marked()
        reader.term(ADCTerm_SolveWith_prox_adc(self, substitution))
        for variable, replacement in ties:
            with naming(self):
                gap = reader.polynomial(variable - replacement, self)
                if gap.constant or not gap.is_constant:
                    reader.constrain(gap, f"the optimality of {self.name}", Role.EQUALITY)

    def _marked(self) -> tuple[Substitution, list[tuple[VarData, Scalar]]]:
        """What was substituted in the follower: for outer variables, and for its own.

        Whatever has taken the place of one of its own must equal it.
        """
        pairs = marked_substitution(self).pairs
        ties = [pair for pair in pairs if self._owns(pair[0])]
        return Substitution(tuple(pair for pair in pairs if not self._owns(pair[0]))), ties

    def _holds(self) -> Iterator[object]:
        """The settings, the linked variables, the active objectives and constraints, and the
        bounds."""
        yield self._stacked
        yield self._lipschitz
        yield from (outer for _, outer in self._links)
        blocks = [self]  # not `component_data_objects`, since a deactivated term has a value too
        for block in blocks:
            for component in block.component_map(active=True).values():
                if component.ctype in (pyo.Objective, pyo.Constraint):
                    yield from (data.expr for data in component.values() if data.active)
                elif issubclass(component.ctype, pyo.Block) and not is_term_type(component.ctype):
                    blocks += (data for data in component.values() if data.active)
        for variable in self._variables():
            yield from (variable._lb, variable._ub)

    def _leaves(self) -> list[NumericValue]:
        """A follower lists all its variables, since the outer model may use one that its
        constraints leave out."""
        return leaves([*super()._leaves(), *(self._variables() if self._exposed else ())])

    def _range(self, reader: Reader) -> tuple[float, float]:
        """The range of the inner objective, since an optimal value is one of its values."""
        objectives = Contents(self).objectives
        if len(objectives) != 1:
            return super()._range(reader)
        return expression_range(reader, objectives[0].expr)

    def _like(self) -> Scalar:
        return next(iter(Contents(self).objectives), 1.0)


def _curvature(data: Stack) -> int:
    """The curvature of the minimum in its inputs. It is convex if the cost does not depend on them,
    and concave if only the cost does."""
    if not data.moves_cost:
        return CONVEX
    return UNKNOWN if data.moves_rows else CONCAVE


@register_term(OptimalValueData)
class OptimalValue(HeldOutTerm):
    """The optimal value ``v(x) = min_y {f(x, y) : y in Y(x)}`` of an inner problem, or a maximum.

    The term is a Pyomo block. Declare on it the inner variables ``y``, their constraints and one
    objective, statement by statement or in a rule. Every other variable in these is an outer
    variable ``x``, and may be anywhere in them. ``y`` may be integer, and the block may have
    terms of its own. A problem that is not proved convex in ``y`` is solved globally. A solve
    keeps ``x`` where the inner problem has an optimum, and leaves an optimal ``y`` in the inner
    variables.

    Every keyword but ``rule`` may be a rule ``(parent, *index)`` that returns the value, where
    ``parent`` is the block that holds the term. To change any keyword later, call
    ``term.set_data(...)``; a new ``rule`` empties the block and builds it again.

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
        assume_convex: If true, you vouch that the problem is convex in ``y`` where that cannot be
            proved. It is then only spot-checked, the model ends ``locallyOptimal`` at best and
            gets no bound, and ``adc.exact`` refuses it. It changes nothing where the proof
            succeeds, or with ``stacked``. For an indexed term it may be a dict by index.
        **block: Pyomo's ``name`` and ``doc``.

    Attributes:
        expr: The optimal value, for use in the objective or on either side of a constraint.
            ``pyo.value(term.expr)`` solves the inner problem at the current ``x``. It is
            infinite where there is no optimum.

    Methods:
        by_scenario(): For a ``stacked`` term, return the arrays ``(values, solutions)``, with
            each scenario's optimal value and inner variables at the current ``x``.
        out_of_sample(confidence=0.95, **data): Evaluate a ``stacked`` term on other scenarios,
            with a confidence interval.

    Raises:
        ModelError: If ``rule`` returns anything but a block or None, if ``link`` or ``inner``
            names something unsuitable, or if ``expose`` or ``assume_convex`` is no bool. When the
            term is evaluated or solved: if the inner problem has not exactly one active
            objective, or is not convex and its optimum cannot be proved; or if an inner variable
            is used outside without ``expose``.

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
        assume_convex: bool | PerIndex = False,
        **block: str | None,
    ) -> None:
        super().__init__(
            *sets,
            rule=rule,
            link=link,
            expose=expose,
            lipschitz=lipschitz,
            stacked=stacked,
            inner=inner,
            assume_convex=assume_convex,
            **block,
        )
