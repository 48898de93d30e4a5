"""The polynomials of an inner LP or QP, as a `Stack` of one block.

In each form, slot `~j` is the inner variable `j`, and any other slot is the outer problem's.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pyomo_adc.convex.affine import Affine, Indices, Vector, broadcast
from pyomo_adc.convex.nonnegative import matrix_of
from pyomo_adc.graph.form import Form, add, stack
from pyomo_adc.inner.matrices import DENSE_ENTRIES, Matrix, stored, zeros
from pyomo_adc.inner.products import Products, SecondOrder
from pyomo_adc.inner.stack import Reference, Stack

Box = tuple[Vector, Vector]  # lower and upper bounds


def without_cost(
    name: object,
    rows: Affine,
    equal: ArrayLike,
    bounds: Box,
    more: Iterable[int] = (),
    leeway: ArrayLike = 0.0,
) -> Stack:
    """The stack of `rows <= 0`, or `== 0` where `equal`. Its inputs are the outer slots in the rows
    and in `more`."""
    slots = {*rows.columns[rows.columns >= 0].tolist(), *more}
    inputs = np.array(sorted(slot for slot in slots if slot >= 0), dtype=np.intp)
    lower, upper = bounds
    count = len(lower)
    width = len(inputs) + count
    both = matrix_of(_placed(rows, inputs), width, len(rows) * width <= DENSE_ENTRIES)
    return Stack(
        names=[name],
        inputs=inputs[None],
        c=np.zeros((1, count)),
        C=zeros(count, len(inputs)),
        R=zeros(0, count),
        A=stored(both[:, : len(inputs)]),
        B=stored(both[:, len(inputs) :]),
        lo=np.where(equal, -rows.constant, -np.inf)[None],
        hi=-rows.constant[None],
        lower=lower[None],
        upper=upper[None],
        leeway=broadcast(leeway, len(rows))[None],
    )


def with_cost(
    data: Stack,
    cost: Form,
    box: Callable[[Stack], Box] | None,
    known: dict[Hashable, SecondOrder | None],
) -> tuple[Stack, Matrix | None, Form] | None:
    """Split the cost into `(c + C u)'y + |R y|^2 / 2` and a quadratic in the inputs `u` alone.

    Returns the stack with the first part, and the Hessian and the affine part of the second. That
    Hessian is None if the cost is linear. The whole is None if the cost is not convex in `y`.
    Products are measured from a point within `box`, which bounds `(u, y)`, or else from zero.
    `known` keeps the second-order parts, so that blocks that share them work them out once.
    """
    inputs = data.inputs[0]
    slopes = np.zeros(data.c.shape)
    for slot, weight in cost.linear.items():
        if slot < 0:
            slopes[0, ~slot] = weight
    outer = Form(cost.constant, {slot: w for slot, w in cost.linear.items() if slot >= 0})
    if not cost.products:
        return replace(data, c=slopes), None, outer
    products = _products(cost, inputs, data.shape[1])
    key = products.key
    if key not in known:
        known[key] = products.second_order()
    if (found := known[key]) is None:
        return None
    R, C, square = found
    point = np.zeros(len(inputs) + data.shape[1]) if box is None else products.reference(*box(data))
    value, gradient = products.at(point)
    slopes += gradient[len(inputs) :]
    data = replace(data, c=slopes, C=C, R=R)
    if point.any():
        u, y = np.split(point[None], [len(inputs)], axis=1)
        data = data.measured_from(Reference(u, y, slopes))
    by_input = zip(inputs.tolist(), gradient.tolist(), strict=False)
    own = Form(value - float(gradient @ point), {slot: w for slot, w in by_input if w})
    return data, square, add([outer, own])


def _placed(functions: Affine, inputs: Indices) -> Affine:
    """The functions with columns in place of slots: first the inputs, then the inner variables."""
    slots = functions.columns
    columns = np.where(slots < 0, len(inputs) + ~slots, inputs.searchsorted(slots))
    return Affine(functions.rows, columns, functions.values, functions.constant)


def _products(cost: Form, inputs: Indices, variables: int) -> Products:
    """The cost's products of affine factors, in the columns of `_placed`."""
    weights, lefts, rights = zip(*cost.products, strict=True)
    squares = np.array([left.linear == right.linear for _, left, right in cost.products])
    left, right = (_placed(stack(forms), inputs) for forms in (lefts, rights))
    return Products(np.array(weights), left, right, squares, len(inputs), len(inputs) + variables)
