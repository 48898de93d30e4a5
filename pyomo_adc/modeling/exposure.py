"""`expose=True`: rows that make the outer model's copy of an LP's or a QP's variables optimal.

The last of them is left blank, since its best form depends on the method. `FollowerConditions`
writes it.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.graph.form import Form, unstack
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import ALWAYS_TRUE
from pyomo_adc.inner.follower import Follower
from pyomo_adc.inner.stack import Stack
from pyomo_adc.modeling.duals import read_duals
from pyomo_adc.modeling.inner_problem import InnerProblem
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.term import TermData


def constrain_to_optimum(
    term: TermData, reader: Reader, inner: InnerProblem, value: Form
) -> Follower:
    """Give the inner variables outer slots, add the follower's rows, and reserve one for its
    optimality. `value` is the node of its minimum."""
    data = inner.data
    assert isinstance(data, Stack)
    slots = [reader.slot(variable) for variable in inner.variables]
    kinks = range(data.shape[1] - len(slots))
    slots += [reader.hidden(f"an abs or a maximum in {term.name}") for _ in kinks]
    duals = read_duals(term, reader, inner)
    own = np.array(slots, dtype=np.intp)
    follower = Follower(data, own, inner.shift, value, duals, kinks=len(kinks))
    count = len(inner.rows)
    follower.rows = range(len(reader.rows), len(reader.rows) + count)
    if count:
        low, high = follower.blocks.sides
        # The further limits are the variables' own bounds, which the outer model has already.
        rows = unstack((follower.limits - high).take(np.arange(count)))
        for (constraint, _), row, equal in zip(inner.rows, rows, low == high, strict=False):
            role = Role.EQUALITY if equal else Role.INEQUALITY
            reader.constrain(row, term if constraint is None else constraint, role)
    optimality = reader.constrain(ALWAYS_TRUE.body, f"the optimality of {term.name}")
    reader.followers[optimality] = follower
    return follower
