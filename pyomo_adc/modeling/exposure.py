"""`expose=True`: rows that make the outer model's copy of an LP's or a QP's variables optimal.

The follower's cost is held to its optimal value. Its optimality conditions may replace that row.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.graph.form import Form, add, unstack
from pyomo_adc.graph.problem import Role
from pyomo_adc.inner.follower import Follower
from pyomo_adc.inner.stack import Stack
from pyomo_adc.modeling.duals import read_duals
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import TermData


def constrain_to_optimum(
    term: TermData, reader: Reader, inner: InnerProblem, value: Form
) -> Follower:
    """Give the inner variables `y` outer slots, and add the follower's rows and
    `cost(x, y) <= value(x)`. Only an optimal `y` meets them all."""
    data = inner.data
    assert isinstance(data, Stack)
    slots = [reader.slot(variable) for variable in inner.variables]
    kinks = range(data.shape[1] - len(slots))
    slots += [reader.hidden(f"an abs or a maximum in {term.name}") for _ in kinks]
    duals = read_duals(term, reader, inner)
    follower = Follower(data, np.array(slots, dtype=np.intp), inner.shift, duals, kinks=len(kinks))
    low, high = follower.blocks.sides
    # The further limits are the variables' own bounds, which the outer model has already.
    rows = unstack((follower.limits - high).take(np.arange(len(inner.rows))))
    follower.rows = range(len(reader.rows), len(reader.rows) + len(rows))
    for (constraint, _), row, equal in zip(inner.rows, rows, low == high, strict=False):
        role = Role.EQUALITY if equal else Role.INEQUALITY
        reader.constrain(row, term if constraint is None else constraint, role)
    pairs = zip(unstack(follower.blocks.costs), unstack(follower.y), strict=True)
    products = [reader.builder.call("times", pair) for pair in pairs]
    squares = Form(products=[(0.5, entry, entry) for entry in unstack(follower.roots)])
    gap = add([*products, squares, value.scaled(-1.0)])
    optimality = reader.constrain(gap, f"the optimality of {term.name}", Role.NO_INTERIOR)
    reader.followers[optimality] = follower
    return follower
