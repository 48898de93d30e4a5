"""The summands and the range of a Pyomo expression."""

from __future__ import annotations

from pyomo.contrib.fbbt.expression_bounds_walker import ExpressionBoundsVisitor
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.numvalue import NumericValue

from pyomo_adc.modeling.hints import Scalar
from pyomo_adc.reading.reader import Reader


def summands(expr: Scalar) -> list[Scalar]:
    """The pieces whose sum is `expr`, in order. It opens nested sums and named expressions, but
    leaves a `LinearExpression` whole."""
    found = []
    pending: list[NumericValue] = [expr]
    while pending:
        piece = pending.pop()
        if isinstance(piece, NumericValue) and piece.is_named_expression_type():
            pending.append(piece.expr)
        elif type(piece) is SumExpression:
            pending += reversed(piece.args)
        else:
            found.append(piece)
    return found


def expression_range(reader: Reader, expr: Scalar) -> tuple[float, float]:
    """Bounds on an expression of the term being read, by Pyomo's interval arithmetic."""
    return ExpressionBoundsVisitor().walk_expression(reader.substituted(expr))
