"""`OptimalValue`: the optimal value of an inner problem, as a term."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_adc.errors import ModelError
from pyomo_adc.families.optimal_value import Member, OptimalValues
from pyomo_adc.graph.form import Form, add
from pyomo_adc.graph.graph import CONCAVE, CONVEX, UNKNOWN
from pyomo_adc.inner.results import Optima
from pyomo_adc.inner.sharding import solve_now
from pyomo_adc.inner.stack import Stack
from pyomo_adc.modeling.exposure import constrain_to_optimum
from pyomo_adc.modeling.given import number
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.modeling.inner_reader import InnerReader
from pyomo_adc.modeling.linking import link_to_outer
from pyomo_adc.modeling.stacked import Stacked
from pyomo_adc.reading.components import Contents, dual_sign
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import Term, TermData, register_term


class ByScenario(NamedTuple):
    values: Any  # N optimal values; infinite where there is none
    solutions: Any  # N rows of inner variables


class OptimalValueData(TermData):
    _exposed = False
    _stacked: Stacked | None = None

    def _declare(self, rule: Any, link: Any, expose: Any, lipschitz: Any, stacked: Any) -> None:  # type: ignore[override]
        self._exposed = bool(self._given_number(expose, "expose"))
        self._lipschitz = [self._given_number(lipschitz, "lipschitz")]
        self._stacked = self._given(stacked)
        if stacked is not None and (
            not isinstance(self._stacked, Stacked) or rule or link or expose
        ):
            raise ModelError(
                f"`stacked` of '{self.name}' takes an adc.Stacked, and no rule, link or expose."
            )
        index = self.index() if self.parent_component().is_indexed() else ()
        made = rule
        if callable(rule) and not isinstance(rule, BlockData):
            made = rule(self, *(index if isinstance(index, tuple) else (index,)))
        if isinstance(made, BlockData) and made is not self:
            if not made.parent_component().is_constructed():
                raise ModelError(
                    f"The rule of '{self.name}' returned an abstract model. Return an instance."
                )
            self.transfer_attributes_from(made.clone())
        elif made is not None and made is not self:
            raise ModelError(
                f"The rule of '{self.name}' returned `{made}`. Declare the inner variables, rows "
                "and an Objective on the block that it is given, and return nothing or a Block."
            )
        self._links = [] if link is None else link_to_outer(self, self._given(link))

    def by_scenario(self) -> ByScenario:
        """For a `stacked` term: each scenario's optimal value and inner solution, as arrays, at the
        variables' current values."""
        if self._stacked is None:
            raise ModelError(f"'{self.name}' is one inner problem. Read its variables' values.")
        optima = solve_now(self._stacked._read(self._frozen())[0])
        return ByScenario(self._stacked.sense * optima.value, optima.y)

    def _read(self, reader: Reader) -> Form:
        if self._stacked is not None:
            if any(self.component_objects((pyo.Var, pyo.Constraint, pyo.Objective))):
                raise ModelError(
                    f"'{self.name}' is stacked, so it takes no components. Remove them."
                )
            stack, weights = self._stacked._read(reader)
            return self._node(reader, stack, weights, -1).scaled(self._stacked.sense)
        inner = self._inner(reader)
        node = self._node(reader, inner.data, np.ones(1), reader.key(self, inner))
        if self._exposed:
            constrain_to_optimum(self, reader, inner, node)
        return add([node, inner.outer]).scaled(inner.sense)

    def _node(self, reader: Reader, data: Any, weights: Any, key: int) -> Form:
        lipschitz, curvature = self._lipschitz[0], UNKNOWN
        if (
            lipschitz is not None
            and (lipschitz := number(lipschitz, f"lipschitz of '{self.name}'")) < 0
        ):
            raise ModelError(f"lipschitz of '{self.name}' is {lipschitz:g}. Give a bound >= 0.")
        if isinstance(data, Stack):
            curvature = CONVEX if not data.moves_cost else UNKNOWN if data.moves_rows else CONCAVE
        item, inputs = [Member(data, weights, key, lipschitz)], data.inputs[0].tolist()
        return reader.builder.term(OptimalValues, item, self, inputs, curvature)

    def _constrain(self, reader: Reader) -> None:
        if self._exposed:
            reader.term(self)

    def _inner(self, reader: Reader) -> InnerProblem:
        linked = {id(variable) for variable, _ in self._links}
        return InnerReader(self, reader, linked).read()

    def _frozen(self) -> Reader:
        reader = Reader(frozen=True)
        reader.inside = self
        return reader

    def _value(self) -> float:
        with np.errstate(all="ignore"):
            if self._stacked is not None:
                stack, weights = self._stacked._read(self._frozen())
                return self._stacked.sense * float(solve_now(stack).value @ weights)
            inner = self._inner(self._frozen())
            return inner.sense * (float(solve_now(inner.data).value[0]) + inner.outer.constant)

    def _like(self) -> Any:
        return next(iter(Contents(self).objectives), 1.0)

    def _solution(self, reading: InnerProblem, report: Optima) -> tuple[list[Any], Any]:
        y = report.y[0] if reading.shift is None else report.y[0] - reading.shift @ report.inputs[0]
        values = [] if self._exposed else list(zip(reading.variables, y.tolist(), strict=True))
        duals = _duals(reading, report.mu[0])
        return values + [
            (variable, outer) for variable, outer in self._links if not variable.fixed
        ], duals

    def _unused_solution(self) -> tuple[list[Any], Any]:
        if self._stacked is None:
            inner = self._inner(self._frozen())
            optima = solve_now(inner.data)
            if np.isfinite(optima.value[0]):
                return self._solution(inner, optima)
        return [], []


def _duals(inner: InnerProblem, multipliers: Any) -> Any:
    """The inner problem's own duals. It is a generator, since few callers want them."""
    for (constraint, right), multiplier in zip(inner.rows, multipliers.tolist(), strict=False):
        yield constraint, -inner.sense * multiplier * dual_sign(constraint, right)


@register_term(OptimalValueData)
class OptimalValue(Term):
    """The optimal value of the LP or convex problem that is declared on this block.

    Variables declared on the block are inner, and all others outer. `rule(block, *index)` declares
    the problem, or returns a model to copy; `link` then maps the names of that model's variables
    or mutable Params to the outer variables that they stand for. With `expose`, the outer model
    may use the inner variables, which are constrained to be optimal. `lipschitz` bounds the
    value's slope through the right-hand sides. `stacked` gives many problems as arrays instead.
    """

    def __init__(
        self,
        *sets: Any,
        rule: Any = None,
        link: Any = None,
        expose: Any = False,
        lipschitz: Any = None,
        stacked: Any = None,
        **block: Any,
    ) -> None:
        super().__init__(
            *sets,
            rule=rule,
            link=link,
            expose=expose,
            lipschitz=lipschitz,
            stacked=stacked,
            **block,
        )
