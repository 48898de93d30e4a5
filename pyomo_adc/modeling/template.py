"""An inner LP that has been read before, with its Params left as expressions.

A template stays on its term, so it dies with the model, and is never copied or pickled with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from operator import is_

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.repn import generate_standard_repn

from pyomo_adc.graph.form import Form
from pyomo_adc.inner.matrices import DENSE_ENTRIES
from pyomo_adc.inner.stack import Stack
from pyomo_adc.modeling.hints import Scalar
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.naming import Name
from pyomo_adc.reading.components import Contents, inner_bounds, sides
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.walker import kind_of

#: Whatever its Params' values are, an expression of these has the same linear structure.
ARITHMETIC = frozenset({"named", "monomial", "add", "negative", "times", "over"})


class NoTemplate(Exception):
    """The problem must be read in full each time."""


class Template:
    """An inner LP as a table, in which the entries that hold Params are evaluated at each reading.

    The table has a line for each row and a last one for the cost. Its columns are the outer
    variables, the inner ones and the constant. All but a small LP raise `NoTemplate`.
    """

    def __init__(self, contents: Contents, variables: list[VarData], reader: Reader) -> None:
        objective = contents.objectives[0]
        self._variables = variables
        self._sense = int(objective.sense)
        self._parts = _parts(contents)
        relations = [(c, *side) for c in contents.constraints for side in _all_sides(c)]
        self._rows = [(constraint, right) for constraint, _, right, _ in relations]
        self._equal = np.array([[equal for *_, equal in relations]], dtype=bool)
        bodies = [left - right for _, left, right, _ in relations]
        self._named, in_rows = _leaves(bodies)
        named, in_cost = _leaves([objective.expr])
        self._named += named
        own = set(map(id, variables))
        others = [v for key, v in (in_rows | in_cost).items() if key not in own]
        self._fixed = [variable for variable in others if variable.fixed]
        #: By row, the sides of those that hold fixed variables.
        self._inexact = {
            at: (left, right)
            for at, (_, left, right, _) in enumerate(relations if self._fixed else ())
            if any(variable.fixed for variable in _leaves([bodies[at]])[1].values())
        }
        self._outer = sorted((v for v in others if not v.fixed), key=reader.slot)
        self._inputs = [at for at, v in enumerate(self._outer) if id(v) in in_rows]
        self._priced = [at for at, v in enumerate(self._outer) if id(v) in in_cost]
        self._tabulate([*bodies, self._sense * objective.expr])

    def __reduce__(self) -> tuple[type[int], tuple[()]]:
        return int, ()  # 0, which marks a block that has not been read

    def _tabulate(self, bodies: list[Scalar]) -> None:
        """Write the constant coefficients into the table, and note the places of the others."""
        columns = {id(v): at for at, v in enumerate([*self._outer, *self._variables])}
        width = len(columns) + 1
        if len(bodies) * width > DENSE_ENTRIES:  # solving it takes longer than reading it
            raise NoTemplate
        self._table = np.zeros((len(bodies), width))
        changing = {}
        for line, body in enumerate(bodies):
            linear = generate_standard_repn(body, compute_values=False, quadratic=False)
            if not linear.is_linear():
                raise NoTemplate
            places = [*(columns[id(variable)] for variable in linear.linear_vars), width - 1]
            for place, entry in zip(places, [*linear.linear_coefs, linear.constant], strict=True):
                if kind_of(entry.__class__) == "number":
                    self._table[line, place] = entry
                else:
                    changing[line * width + place] = entry
        self._places = np.array(list(changing), dtype=np.intp)
        self._changing = list(changing.values())

    def fits(self, contents: Contents, variables: list[VarData]) -> bool:
        """Whether nothing but values and bounds has changed."""
        return (
            _same(self._variables, variables)
            and _same(self._parts, _parts(contents))
            and self._sense == contents.objectives[0].sense
            and all(named.expr is expr for named, expr in self._named)
            and all(variable.fixed for variable in self._fixed)
            and not any(variable.fixed for variable in self._outer)
        )

    def filled(self, block: BlockData, reader: Reader) -> InnerProblem | None:
        """The problem at the present values. It is None if one is faulty, so that a full reading
        can name the fault, or if a fixed value is read as another."""
        if any(reader.slot(variable) != variable.value for variable in self._fixed):
            return None
        table = self._table
        if self._changing:
            table = table.copy()
            try:
                values = np.array([entry() for entry in self._changing], dtype=float)
            except (ValueError, TypeError, ArithmeticError):
                return None
            if not np.isfinite(values).all():
                return None
            table.put(self._places, values)
        limits = [inner_bounds(variable) for variable in self._variables]
        if not all(low <= high for low, high in limits):
            return None
        if any(reader.owner(variable) is block for variable in self._outer):
            return None
        slots = [int(reader.slot(variable)) for variable in self._outer]
        inputs = sorted(self._inputs, key=slots.__getitem__)
        first = len(slots)
        count = len(limits)
        box = np.array(limits).reshape(1, count, 2)
        right = -table[None, :-1, -1]
        leeway = np.zeros(right.shape)
        leeway[0, list(self._inexact)] = [reader.fixed_leeway(*s) for s in self._inexact.values()]
        data = Stack(
            names=[Name(block)],
            inputs=np.array([[slots[at] for at in inputs]], dtype=np.intp),
            c=table[-1:, first:-1],
            C=np.zeros((1, count, len(inputs))),
            R=np.zeros((1, 0, count)),
            A=table[None, :-1].take(inputs, axis=2),
            B=table[None, :-1, first:-1],
            lo=np.where(self._equal, right, -np.inf),
            hi=right,
            lower=box[:, :, 0],
            upper=box[:, :, 1],
            leeway=leeway,
        )
        cost = table[-1].tolist()
        outer = Form(cost[-1], {slots[at]: cost[at] for at in self._priced})
        return InnerProblem(data, float(self._sense), outer, self._variables, self._rows)


def _parts(contents: Contents) -> list[object]:
    """The objective, the constraints and their expressions, whose identity shows any change."""
    components = [*contents.objectives, *contents.constraints]
    return components + [component.expr for component in components]


def _same(these: Sequence[object], those: Sequence[object]) -> bool:
    """Whether both hold the very same objects, in order."""
    return len(these) == len(those) and all(map(is_, these, those))


def _all_sides(constraint: ConstraintData) -> list[tuple[Scalar, Scalar, bool]]:
    """A constraint's `sides`. It raises `NoTemplate` if their number depends on a Param, which is
    infinite or equals the other side at present, but may not next time."""
    found = list(sides(constraint))
    args = constraint.expr.args
    ends = [arg for arg in args if arg is not None and kind_of(arg.__class__) != "number"]
    if len(found) < len(args) - 1 and not all(end.is_potentially_variable() for end in ends):
        raise NoTemplate
    return found


def _leaves(
    bodies: list[NumericValue],
) -> tuple[list[tuple[ExpressionData, Scalar]], dict[int, VarData]]:
    """The named expressions with what they hold, and the variables by their `id`."""
    named = []
    variables = {}
    seen = set()
    waiting = list(bodies)
    for node in waiting:
        kind = kind_of(node.__class__)
        if kind == "variable":
            variables[id(node)] = node
        elif kind == "number" or id(node) in seen or not node.is_potentially_variable():
            continue
        elif kind in ARITHMETIC:
            seen.add(id(node))
            waiting += node.args
            if kind == "named":
                named.append((node, node.expr))
        else:
            raise NoTemplate
    return named, variables
