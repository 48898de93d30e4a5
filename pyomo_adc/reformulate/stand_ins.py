"""The reduced costs of the variables `t` that the reader has tied to expressions by `t == f(x)`.

The bounds of `x` imply those of `t`, so a solver may share a multiplier among them in any way. The
user sees only `x`, which must get all of it.
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.graph.evaluation import OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.form import stack, unstack
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import Statement
from pyomo_adc.reformulate.reformulation import Prices


def pass_on_costs(given: Statement, solved: Statement, prices: Prices, values: Vector) -> None:
    """Move each stand-in's reduced cost `c` to the variables of its expression, as `c f'(x)`.

    `solved` is the `given` statement as it was rewritten. A bound that was moved there, to the edge
    of a domain, is not implied and keeps its multiplier.
    """
    slots = _smooth_stand_ins(given)
    if not prices.slots[list(slots.values())].any():
        return
    bodies = stack([given.rows[at].body for at in slots])
    graph = given.builder.graph(bodies.columns)
    with np.errstate(all="ignore"):
        point = OpenGraph(graph, Context(np.ones(graph.size))).evaluate(values[graph.variables])
        tangents = unstack(point.tangents(bodies))
    for (at, slot), tangent in zip(reversed(slots.items()), reversed(tangents), strict=True):
        cost = prices.slots[slot]
        read = given.variables[slot]
        final = solved.variables.get(slot, read)
        is_implied = final.lower == read.lower if cost > 0 else final.upper == read.upper
        slopes = np.array(list(tangent.linear.values()))
        if is_implied and np.isfinite(slopes).all():
            prices.rows[at] -= cost
            prices.slots[list(tangent.linear)] -= cost * slopes


def _smooth_stand_ins(statement: Statement) -> dict[int, int]:
    """The slot of `t`, by the number of each row `t - f(x) == 0` in which `f` has no kinks. The
    reader gives such a row and its variable the same object as their name."""
    builder = statement.builder
    found = {}
    for at, row in enumerate(statement.rows):
        slot = next(iter(row.body.linear), -1)
        variable = statement.variables.get(slot)
        if row.role is Role.EQUALITY and variable is not None and variable.name is row.name:
            families = (builder.nodes[each].family for each in builder.ancestors(row.body.linear))
            if all(family is None or family.smooth for family in families):
                found[at] = slot
    return found
