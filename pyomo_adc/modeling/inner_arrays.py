"""Putting the polynomials of an inner LP or QP into the arrays of a `Stack`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form, add, stack
from pyomo_adc.graph.nodes import ANYWHERE
from pyomo_adc.inner.matrices import DENSE_ENTRIES, Matrix, stored, zeros
from pyomo_adc.inner.products import Products, as_matrix
from pyomo_adc.inner.stack import Reference, Stack
from pyomo_adc.modeling.inner_problem import measured_from
from pyomo_adc.naming import Name
from pyomo_adc.reading.components import inner_bounds
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import TermData


@dataclass
class InnerArrays:
    """It builds a stack of one block from forms in which slot `~j` is the inner variable `j`."""

    block: TermData
    reader: Reader
    variables: list[VarData]
    frozen_values: list[float]  # the list that `InnerForms` fills
    kinks: int = 0  # the number of further variables, each for an abs or a maximum

    def bounds(self) -> tuple[Vector, Vector]:
        """The lower and the upper bounds of the inner variables. Those for kinks are free."""
        ends = [*map(inner_bounds, self.variables), *[ANYWHERE] * self.kinks]
        lower, upper = np.array(ends).reshape(-1, 2).T
        for at in np.flatnonzero(~(lower <= upper))[:1]:
            raise ModelError(
                f"The bounds of '{self.variables[at].name}' admit no value. Give a lower bound "
                "that is at most the upper one."
            )
        return lower, upper

    def box(self, data: Stack) -> tuple[Vector, Vector]:
        """The lower and the upper bounds of the inputs, and then of the variables."""
        if self.reader.frozen:
            low = high = np.array(self.frozen_values)[data.inputs[0]]
        else:
            ends = [self.reader.builder.nodes[slot].interval for slot in data.inputs[0]]
            low, high = np.reshape(ends, (-1, 2)).T
        return np.concatenate([low, data.lower[0]]), np.concatenate([high, data.upper[0]])

    def rows(self, rows: list[Form], equal: list[bool], more: list[int]) -> Stack:
        """The stack of `rows <= 0`, or `== 0` where `equal`, with no cost. Its inputs are the outer
        slots in the rows and in `more`."""
        matrix = stack(rows)
        slots = np.concatenate([matrix.columns, np.array(more, dtype=np.intp)])
        inputs = np.unique(slots[slots >= 0])
        lower, upper = self.bounds()
        count = len(lower)
        width = len(inputs) + count
        both = as_matrix(_placed(matrix, inputs), width, len(rows) * width <= DENSE_ENTRIES)
        return Stack(
            names=[Name(self.block)],
            inputs=inputs[None],
            c=np.zeros((1, count)),
            C=zeros(count, len(inputs)),
            R=zeros(0, count),
            A=stored(both[:, : len(inputs)]),
            B=stored(both[:, len(inputs) :]),
            lo=np.where(equal, -matrix.constant, -np.inf)[None],
            hi=-matrix.constant[None],
            lower=lower[None],
            upper=upper[None],
            leeway=np.zeros((1, len(rows))),
        )

    def with_cost(self, data: Stack, cost: Form) -> tuple[Stack, Matrix | None, Form] | None:
        """Split the cost into `(c + C u)'y + |R y|^2 / 2` and a quadratic in the inputs `u` alone.

        Returns the stack with the first part, and the Hessian and the affine part of the second.
        That Hessian is None if the cost is linear or the reading is frozen. The whole is None if
        the cost is not convex in `y`.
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
        R = products.root()
        if R is None:
            return None
        # The row that holds an exposed cost to its optimal value is measured from zero.
        point: Vector = np.zeros(len(inputs) + data.shape[1])
        if self.reader.frozen or not self.block._exposed:
            point = products.reference(*self.box(data))
        value, gradient = products.at(point)
        slopes += gradient[len(inputs) :]
        data = replace(data, c=slopes, C=stored(products.mixed()), R=stored(R))
        if point.any():
            u, y = np.split(point[None], [len(inputs)], axis=1)
            data = measured_from(data, Reference(u, y, slopes))
        by_input = zip(inputs.tolist(), gradient.tolist(), strict=False)
        own = Form(value - float(gradient @ point), {slot: w for slot, w in by_input if w})
        return data, None if self.reader.frozen else products.outer(), add([outer, own])


def _placed(functions: Affine, inputs: Indices) -> Affine:
    """The functions with columns in place of slots: first the inputs, then the inner variables."""
    slots = functions.columns
    columns = np.where(slots < 0, len(inputs) + ~slots, np.searchsorted(inputs, slots))
    return replace(functions, columns=columns)


def _products(cost: Form, inputs: Indices, variables: int) -> Products:
    """The cost's products of affine factors, in the columns of `_placed`."""
    weights, lefts, rights = zip(*cost.products, strict=True)
    squares = np.array([left.linear == right.linear for _, left, right in cost.products])
    left, right = (_placed(stack(forms), inputs) for forms in (lefts, rights))
    return Products(np.array(weights), left, right, squares, len(inputs), len(inputs) + variables)
