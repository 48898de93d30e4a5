"""`expose=True`: rows that make the outer model's copy of the inner variables optimal.

The follower's cost is held to its optimal value. A quadratic follower also leaves the data for its
optimality conditions, which may take that row's place.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.graph.problem import Role
from pyomo_adc.inner.matrices import one
from pyomo_adc.inner.stack import Stack
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reformulate.followers import QuadraticFollower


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
    products = [
        reader.builder.call("times", pair) for pair in zip(unstack(slopes), unstack(y), strict=True)
    ]
    squares = Form(products=[(0.5, entry, entry) for entry in unstack(y.through(R))])
    gap = add([*products, squares, value.scaled(-1.0)])
    optimality = reader.constrain(gap, name, Role.NO_INTERIOR)
    if data.shape[3]:
        places = np.arange(len(y))
        reader.followers[optimality] = QuadraticFollower(
            gradient=slopes + y.through(R).through(R.T),
            limits=Affine.stack([rows, y]),
            low=np.append(data.lo[0], data.lower[0]),
            high=np.append(data.hi[0], data.upper[0]),
            normals=Affine.stack([Affine.matrix(one(data.B, 0), places), Affine.of(places)]),
            curvature=np.asarray((R * R).sum(axis=0)).ravel(),
        )
