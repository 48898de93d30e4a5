"""`expose=True`: rows that make the outer model's copy of the inner variables optimal.

The follower's cost is held to its optimal value. That row is flat at its edge for a quadratic
follower, where an error of 1e-6 in it allows 1e-3 in the variables. So the accelerated method gives
a quadratic follower its optimality conditions, each complementarity as `min(price, slack) <= 0`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.form import Form, add, stack, unstack
from pyomo_adc.graph.problem import Role
from pyomo_adc.inner.stack import Stack, one
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.reading.reader import Reader


def constrain_to_optimum(term: Any, reader: Reader, inner: InnerProblem, value: Form) -> None:
    data, name = inner.data, f"the optimality of {term.name}"
    if not isinstance(data, Stack):
        raise ModelError(
            f"'{term.name}' is a nonlinear inner problem, which cannot be exposed. Make it an LP "
            "or a convex QP, or drop expose=True."
        )
    inputs = data.inputs[0]
    y = Affine.of(np.array([reader.slot(variable) for variable in inner.variables], dtype=np.intp))
    if inner.shift is not None:
        y = y + Affine.matrix(inner.shift, inputs)
    rows = Affine.matrix(one(data.A, 0), inputs) + y.through(one(data.B, 0))
    # Any further rows are the variables' own bounds, which the outer model has already.
    for (constraint, _), row, equal in zip(
        inner.rows, unstack(rows - data.hi[0]), data.lo[0] == data.hi[0], strict=False
    ):
        reader.constrain(row, constraint, Role.EQUALITY if equal else Role.INEQUALITY)
    slopes = Affine.matrix(one(data.C, 0), inputs, data.c[0])
    R = one(data.R, 0)
    if data.shape[3] and not reader.literal:
        _optimality_conditions(
            reader, name, data, Affine.stack([rows, y]), slopes + y.through(R).through(R.T)
        )
        return
    products = [
        reader.builder.call("times", pair) for pair in zip(unstack(slopes), unstack(y), strict=True)
    ]
    squares = Form(products=[(0.5, entry, entry) for entry in unstack(y.through(R))])
    reader.constrain(add([*products, squares, value.scaled(-1.0)]), name, Role.NO_INTERIOR)


def _optimality_conditions(
    reader: Reader, name: str, data: Stack, bounded: Affine, gradient: Affine
) -> None:
    """`bounded` holds the rows and then the variables."""
    count = len(gradient)
    normals = Affine.stack(
        [Affine.matrix(one(data.B, 0), np.arange(count)), Affine.of(np.arange(count))]
    )
    # With this factor a multiplier has the units of its row's slack.
    factors = abs(one(data.R, 0)).max() ** 2 / positive(normals.largest(np.ones(count))) ** 2
    low, high = np.r_[data.lo[0], data.lower[0]], np.r_[data.hi[0], data.upper[0]]
    multipliers: list[list[Form]] = [[] for _ in low]
    for at, row in enumerate(unstack(bounded)):
        if low[at] == high[at]:
            multipliers[at].append(reader.auxiliary(-np.inf, np.inf))
            continue
        for sign, side in ((1.0, high[at]), (-1.0, low[at])):
            if np.isfinite(side):
                price, slack = reader.auxiliary(0.0, np.inf), add([Form(side), row.scaled(-1.0)])
                multipliers[at].append(price.scaled(sign))
                pair = reader.builder.atom(
                    Complementarity, [price.scaled(-1.0), slack.scaled(-sign)]
                )
                reader.constrain(pair.scaled(-1.0), name, Role.NO_INTERIOR)
    pulls = (stack([add(parts) for parts in multipliers]) * factors).through(
        normals.to_sparse(count).T
    )
    for condition in unstack(gradient + pulls):
        reader.constrain(condition, name, Role.EQUALITY)
