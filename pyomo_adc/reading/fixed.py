"""Fixed variables, whose values carry the errors of whichever solver or sum they came from.

A free variable can move to mend such an error, and a fixed one cannot. So each constraint gets a
*leeway*: how far those errors can move it. A leeway is only forgiven, and never sought.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import Var, VarData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.convex.affine import Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.fixed_errors import (
    absolute_errors,
    change_by_error,
    forgiven,
    relative_errors,
    smooth_change,
)
from pyomo_adc.graph.formula import Unreadable, compute, is_known
from pyomo_adc.graph.sample import ROUNDING, finite
from pyomo_adc.reading.components import current_value, variable_bounds
from pyomo_adc.reading.substitution import Expr, holding, leaves
from pyomo_adc.reading.walker import Walker

TOLERANCE = 1e-6  # the default relative error of a solver's value, as of `feasibility_tolerance`
SUM_ERROR = 10 * ROUNDING  # of any value: what a long sum of them leaves
ZERO_ERROR = 1e-3  # of the absolute error, for a whole value: what rounding leaves a free one
WHOLE = 1e-5  # solvers call an integer variable whole at this distance


def unit_of(model: BlockData | None) -> float:
    """The largest value of the model's variables, up to 1."""
    largest = 0.0
    for variable in () if model is None else model.component_data_objects(Var):
        largest = max(largest, abs(variable.value or 0.0))
        if largest >= 1:
            return 1.0
    return largest


def fixed_value(variable: VarData, unit: float) -> float:
    """A fixed variable's value; or the integer or the bound that a solver's error hides."""
    value = current_value(variable)
    if variable.is_integer():
        return float(round(value)) if abs(value - round(value)) <= WHOLE else value
    if not variable.is_continuous():
        return value
    low, high = variable_bounds(variable)
    inside = min(max(value, low), high)
    return inside if abs(inside - value) <= absolute_errors(high - low, unit, TOLERANCE) else value


def is_inexact(variable: VarData) -> bool:
    """Whether a fixed value may hold a solver's error. A whole number is no accident."""
    return variable.is_continuous() and not float(variable.value).is_integer()


@dataclass(slots=True)
class Uncertain:
    """A number, with bounds on two of its errors."""

    value: float
    error: float = 0.0  # from `relative_errors`, and from rounding
    noise: float = 0.0  # from `absolute_errors`
    constant: float = 0.0  # its value if all variables were zero


class Leeways:
    """The algebra of `Uncertain` numbers, in which free variables are exact at their starts."""

    def __init__(self, make_walker: Callable[..., Walker], unit: float, tolerance: float) -> None:
        self._unit = unit
        self._tolerance = tolerance
        self._numbers: list[Uncertain] = []
        self._reads_terms = False
        self._walker = make_walker(self, self._slot, self._term)

    def of(self, *sides: Expr, is_constant: bool = False) -> float:
        """The leeway of a constraint with these sides. If it `is_constant`, its terms are evaluated
        too; otherwise their free variables give them room."""
        self._reads_terms = is_constant
        try:
            parts = [self._walker(side) for side in sides]
        except (Unreadable, ModelError):
            return 0.0
        total = self.add(parts)
        leeway = total.error + float(forgiven(total.noise, total.constant, self._tolerance))
        return leeway if math.isfinite(leeway) else 0.0

    def affine(self, constant: float, linear: dict[int, float]) -> Uncertain:
        total = Uncertain(constant, constant=constant)
        for slot, weight in linear.items():
            number = self._numbers[slot]
            total.value += weight * number.value
            total.error += abs(weight) * number.error
            total.noise += abs(weight) * number.noise
        return total

    def add(self, parts: Sequence[Uncertain]) -> Uncertain:
        return Uncertain(
            sum(p.value for p in parts),
            sum(p.error for p in parts),
            sum(p.noise for p in parts),
            sum(p.constant for p in parts),
        )

    def call(self, name: str, arguments: Sequence[Uncertain]) -> Uncertain:
        """The operation's value, and its changes as each argument errs in turn."""
        if not is_known(name):
            raise Unreadable
        values = np.array([argument.value for argument in arguments])
        change = partial(change_by_error, name, values)
        error = sum(change(at, argument.error) for at, argument in enumerate(arguments))
        noise = sum(change(at, argument.noise) for at, argument in enumerate(arguments))
        constant = compute(name, (argument.constant for argument in arguments))
        return Uncertain(compute(name, values), error, noise, float(finite(np.array(constant))))

    def _slot(self, variable: VarData) -> int:
        self._numbers.append(self._number(variable))
        return len(self._numbers) - 1

    def _number(self, variable: VarData) -> Uncertain:
        if not variable.fixed:
            return Uncertain(1.0 if variable.value is None else float(variable.value))
        value = fixed_value(variable, self._unit)
        number = Uncertain(value, SUM_ERROR * abs(value))
        if variable.is_continuous():
            low, high = variable_bounds(variable)
            number.noise = float(absolute_errors(high - low, self._unit, self._tolerance))
        if is_inexact(variable):
            number.error += float(relative_errors(value, self._tolerance))
        else:
            number.noise *= ZERO_ERROR
        return number

    def _term(self, node: NumericValue) -> Uncertain:
        """A term's change when its fixed variables all grow, plus that when they err at random."""
        held = [leaf for leaf in leaves(node.args) if leaf.is_variable_type() and leaf.fixed]
        if not (self._reads_terms and held):
            return Uncertain(1.0)
        values, errors = np.array([(n.value, n.error) for n in map(self._number, held)]).T

        def at(steps: Vector, times: float) -> float:
            with holding(zip(held, (values + times * steps).tolist(), strict=True)):
                return float(node())

        signs = np.sign(values), np.random.default_rng(0).uniform(-2, 2, len(held))
        changes = (smooth_change(partial(at, each * errors)) for each in signs)
        return Uncertain(at(errors, 0.0), sum(changes))
