"""A convex program as Pyomo components, for the transformation and for any Pyomo subsolver."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.program import PAIRED_KINDS, Kind, Program, Rows
from pyomo_adc.graph.formula import Arithmetic
from pyomo_adc.graph.jet import DERIVATIVES
from pyomo_adc.reading.substitution import Expr

PYOMO = Arithmetic(
    {"sum": lambda *parts: sum(parts), **{name: getattr(pyo, name) for name in DERIVATIVES}}
)
APEX = 1e-7  # a smooth norm is rounded by this much where it has no derivative
EDGE = 1e-12  # the argument of a root or a log stays above it, so that it has a derivative
FIRST_INSIDE = 1e-3  # and starts no lower than this, where the derivative is moderate
INSIDE_CONE = 1e-2  # a cone's height starts this far above its norm, in the interior

#: An affine function, as its constant, its columns and their coefficients.
Terms = tuple[float, list[int], list[float]]
#: A row's label, data that tells when it is unchanged or else None, and how to make its relation.
Relation = tuple[Hashable, object, Callable[[], RelationalExpression]]


def _sos_members(members: list[list[VarData]], block: BlockData, at: int) -> list[VarData]:
    """The rule of the SOS constraints. Pyomo keeps it, and a lambda could not be pickled."""
    return members[at]


class Rendering:
    """Keeps `block` equal to the latest program, changing only what differs from the last one.

    With `smooth_norms` a norm is a square root, as nonlinear solvers like it. Otherwise it is a
    quadratic cone on variables of its own, as conic solvers and LP files need it.
    """

    def __init__(self, block: BlockData, smooth_norms: bool = False) -> None:
        self.block = block
        self.smooth_norms = smooth_norms
        block.column = pyo.Var(pyo.NonNegativeIntegers, dense=False)
        block.row = pyo.Constraint(pyo.NonNegativeIntegers)
        block.objective = pyo.Objective(expr=0.0)
        self._columns: dict[Hashable, int] = {}  # by label: the index in `block.column`
        self._rows: dict[Hashable, tuple[int, object]] = {}  # by label: the index, and what it says
        self._next_row = 0
        self.variables: list[VarData] = []

    def show(self, program: Program, given: Mapping[int, VarData], sense: float = 1.0) -> None:
        """Make the block state `program`. `given` are the user's own variables, by column.

        With a `sense` of -1, the negated cost is maximised.
        """
        self._show_columns(program, given)
        self._show_exclusions(program.exclusions.tolist())
        self._show_rows(program)
        squares = sum(inside**2 for inside in self._expressions(program.squares))
        cost = self._with_a_variable(self._expressions(program.cost)[0] + squares)
        self.block.objective.set_value(sense * cost)
        self.block.objective.sense = pyo.minimize if sense > 0 else pyo.maximize

    def _show_columns(self, program: Program, given: Mapping[int, VarData]) -> None:
        """Give each column a variable, and a name by which a row is known to be unchanged."""
        columns = program.columns
        labels = columns.labels.tolist()
        data = zip(labels, columns.lower, columns.upper, columns.centre, strict=True)
        self.variables = [
            given[at] if at in given else self._column(*each) for at, each in enumerate(data)
        ]
        for at, is_whole in enumerate(columns.integer.tolist()):
            domain = pyo.Integers if is_whole else pyo.Reals
            if at not in given and self.variables[at].domain is not domain:
                self.variables[at].domain = domain
        self._names = [id(given[at]) if at in given else label for at, label in enumerate(labels)]

    def _show_rows(self, program: Program) -> None:
        """Write the rows that are new or changed, and delete those that the program lacks."""
        stale = self._rows
        self._rows = {}
        for block in program.blocks:
            for label, content, relation in self._relations(block, program.columns.centre):
                index, before = stale.pop(label, (None, None))
                if index is None:
                    index = self._next_row
                    self._next_row += 1
                if content is None or content != before:
                    self.block.row[index] = relation()
                self._rows[label] = index, content
        for index, _ in stale.values():
            del self.block.row[index]

    def _show_exclusions(self, pairs: list[list[int]]) -> None:
        """Write an SOS1 constraint for each pair of columns of which one must be 0."""
        self.block.del_component("exclusive")
        self.block.del_component("listed")
        if pairs:
            members = [[self.variables[at] for at in pair] for pair in pairs]
            self.block.exclusive = pyo.SOSConstraint(
                range(len(pairs)), rule=partial(_sos_members, members), sos=1
            )
            # An LP file declares only the variables of its rows, so this idle row has them all.
            total = self._column("total", -np.inf, np.inf, 0.0)
            self.block.listed = pyo.Constraint(expr=total == sum(map(sum, members)))

    def constraints(self, block: Rows) -> list[ConstraintData]:
        """Return the constraint that stands for each row of a block of the latest program."""
        return [self.block.row[self._rows[label][0]] for label in block.labels.tolist()]

    def _column(self, label: Hashable, low: float, high: float, start: float) -> VarData:
        """Return the variable of this label, made on first use, with these bounds and this starting
        value."""
        variable = self.block.column[self._columns.setdefault(label, len(self._columns))]
        variable.bounds = (
            float(low) if low > -np.inf else None,
            float(high) if high < np.inf else None,
        )
        variable.set_value(float(np.clip(np.nan_to_num(start), low, high)), skip_validation=True)
        return variable

    def _terms(self, functions: Affine) -> list[Terms]:
        """Take each function apart into plain Python numbers, without its zero coefficients."""
        matrix = functions.to_sparse(len(self.variables))
        matrix.eliminate_zeros()
        columns = matrix.indices.tolist()
        values = matrix.data.tolist()
        rows = zip(functions.constant.tolist(), pairwise(matrix.indptr.tolist()), strict=True)
        return [(constant, columns[a:b], values[a:b]) for constant, (a, b) in rows]

    def _expression(self, constant: float, columns: list[int], values: list[float]) -> Expr:
        """Return `constant + sum_j values[j] * x[columns[j]]`, as a float if there are no
        columns."""
        terms = [
            MonomialTermExpression((v, self.variables[c]))
            for c, v in zip(columns, values, strict=True)
        ]
        if not terms:
            return constant
        parts = [constant, *terms] if constant else terms
        # APPSI writes a sum of one part into an NL file in a form that no solver reads.
        return LinearExpression(parts) if len(parts) > 1 else parts[0]

    def _expressions(self, functions: Affine) -> list[Expr]:
        return [self._expression(*each) for each in self._terms(functions)]

    def _relations(self, block: Rows, centre: Vector) -> Iterator[Relation]:
        """Yield each row of a block, and after a nonlinear one the equalities that define its own
        variables."""
        labels = block.labels.tolist()
        linear = self._terms(block.linear)
        if block.kind in (Kind.EQUAL, Kind.LINEAR):
            for label, (constant, columns, values) in zip(labels, linear, strict=True):
                content = constant, [self._names[c] for c in columns], values
                yield label, content, partial(self._linear, block.kind, constant, columns, values)
            return
        entries = np.fromiter(self._expressions(block.arguments), object, len(block.owners))
        groups = zip(block.split(entries), block.split(block.arguments(centre)), strict=True)
        for at, (inside, starts) in enumerate(groups):
            ties: list[tuple[VarData, Expr]] = []
            rest = self._expression(*linear[at])
            body = self._body(block, at, list(inside), starts, rest, ties)
            yield labels[at], None, partial(operator.le, self._with_a_variable(body), 0)
            for number, tie in enumerate(ties):
                yield (labels[at], number), None, partial(operator.eq, *tie)

    def _linear(
        self, kind: Kind, constant: float, columns: list[int], values: list[float]
    ) -> RelationalExpression:
        """Return a linear row."""
        body = self._with_a_variable(self._expression(0.0, columns, values))
        return body == -constant if kind is Kind.EQUAL else body <= -constant

    def _with_a_variable(self, body: Expr) -> Expr:
        """Add a variable that is bounded to 0 to a number. Pyomo refuses a row that is a plain
        truth value, and many interfaces fail on a model that uses no variable."""
        return body + self._column("zero", 0, 0, 0) if isinstance(body, float) else body

    def _body(
        self,
        block: Rows,
        at: int,
        inside: list[Expr],
        starts: Vector,
        rest: Expr,
        ties: list[tuple[VarData, Expr]],
    ) -> Expr:
        """Return the body of row `at`, `f(inside) + rest <= 0`, where the block's kind names `f`.

        `starts` are the values of `inside` at the centre. An argument that needs a variable of its
        own is appended to `ties`, with that variable.
        """

        def own(expr: Expr, low: float, start: float) -> VarData:
            variable = self._column((int(block.labels[at]), len(ties)), low, np.inf, start)
            ties.append((variable, expr))
            return variable

        if block.kind is Kind.SQUARES:
            return sum(entry**2 for entry in inside) + rest
        if block.kind is Kind.EXP:
            return pyo.exp(inside[0]) + rest
        if block.kind is Kind.SMOOTH:
            return block.functions[at].replay(PYOMO, inside) + rest
        if block.kind is Kind.POWER:
            power = float(block.exponents[at])
            base = own(inside[0], EDGE if power < 1 else 0.0, max(starts[0], FIRST_INSIDE))
            return (-1 if 0 < power < 1 else 1) * base**power + rest
        if block.kind in PAIRED_KINDS:
            a = own(inside[0], EDGE, max(starts[0], FIRST_INSIDE))
            b = own(inside[1], EDGE, max(starts[1], FIRST_INSIDE))
            if block.kind is Kind.ENTROPY:
                return a * pyo.log(a / b) + rest
            power = float(block.exponents[at])
            return rest - a**power * b ** (1 - power)
        if self.smooth_norms:
            return pyo.sqrt(sum(entry**2 for entry in inside) + APEX**2) + rest
        squares = sum(
            own(entry, -np.inf, start) ** 2 for entry, start in zip(inside, starts, strict=True)
        )
        height = own(-rest, 0.0, float(np.linalg.norm(starts)) + INSIDE_CONE)
        return squares - height**2
