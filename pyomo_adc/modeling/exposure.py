"""`expose=True`: rows that make the outer model's copy of the inner variables optimal."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_adc.convex.affine import Affine
from pyomo_adc.errors import ModelError
from pyomo_adc.expressions.form import Form, add, unstack
from pyomo_adc.expressions.problem import Role
from pyomo_adc.families.inner.stack import Stack, one
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.reading.reader import Reader


def constrain_to_optimum(term: Any, reader: Reader, inner: InnerProblem, value: Form) -> None:
    """The follower's rows, and `its cost <= value`."""
    data = inner.data
    if not isinstance(data, Stack):
        raise ModelError(
            f"'{term.name}' is a nonlinear inner problem, which cannot be exposed. Make it an LP "
            "or a convex QP, or drop expose=True."
        )
    inputs = data.inputs[0]
    y = Affine.of(np.array([reader.slot(variable) for variable in inner.variables], dtype=np.intp))
    if inner.shift is not None:
        y = y + Affine.matrix(inner.shift, inputs)
    rows = unstack(Affine.matrix(one(data.A, 0), inputs) + y.through(one(data.B, 0)))
    # Any further rows are the variables' own bounds, which the outer model has already.
    for (constraint, _), row, low, high in zip(
        inner.rows, rows, data.lo[0], data.hi[0], strict=False
    ):
        reader.constrain(
            add([row, Form(-high)]), constraint, Role.EQUALITY if low == high else Role.INEQUALITY
        )
    tilts = unstack(Affine.matrix(one(data.C, 0), inputs))
    products = [
        (1.0, tilt, entry) for tilt, entry in zip(tilts, unstack(y), strict=True) if tilt.linear
    ]
    products += [(0.5, entry, entry) for entry in unstack(y.through(one(data.R, 0)))]
    cost = add([*unstack((y * data.c[0]).total()), Form(products=products)])
    reader.constrain(
        add([cost, value.scaled(-1.0)]), f"the optimality of {term.name}", Role.NO_INTERIOR
    )
