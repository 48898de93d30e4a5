"""A large convex sum of optimal values as a sum of groups, each of which gets cuts of its own.

One cut for the whole sum says little, and needs many passes over the scenarios. One for each
scenario makes the subproblem as large as the extensive form (Linderoth and Wright).
"""

from __future__ import annotations

import numpy as np

from pyomo_adc.families.optimal_value import Member, OptimalValues, is_large
from pyomo_adc.graph.curvature import CONVEX
from pyomo_adc.graph.form import add
from pyomo_adc.graph.nodes import Node
from pyomo_adc.graph.statement import Statement
from pyomo_adc.reformulate.reformulation import Reformulation

GROUPS = 100  # at most; more save few passes, and slow each subproblem
GROUPS_IN_A_MILP = 10  # there a subproblem costs far more than a pass


class ScenarioGroups(Reformulation):
    """A large convex `sum_s w_s f_s(x)` becomes a sum of terms, each over some scenarios."""

    def accepts(self, statement: Statement) -> bool:
        return any(map(_is_large_sum, statement.builder.nodes))

    def apply(self, statement: Statement) -> None:
        builder = statement.builder
        has_integers = any(variable.integer for variable in statement.variables.values())
        most = GROUPS_IN_A_MILP if has_integers else GROUPS
        for slot, node in enumerate(builder.nodes[:]):
            if not _is_large_sum(node):
                continue
            layer = ("of", slot)
            parts = [
                builder.term(OptimalValues, item, node.name, node.inputs, CONVEX, layer=layer)
                for item in _groups(node.item, min(most, len(node.inputs) ** 2))
            ]
            builder.redefine(slot, add(parts), layer=None)
        builder.recompose()


def _is_large_sum(node: Node) -> bool:
    """Whether the node is a convex optimal value that is modelled by cuts, and is not a group."""
    if node.family is not OptimalValues or node.curvature != CONVEX:
        return False
    is_whole = all(member.blocks is None for member in node.item)
    return is_whole and is_large([member.stack for member in node.item], len(node.inputs))


def _groups(members: list[Member], count: int) -> list[list[Member]]:
    """Cut the members' blocks, in their order, into at most `count` runs of about equal length."""
    sizes = np.array([member.stack.count for member in members])
    length = -(-int(sizes.sum()) // max(count, 1))  # rounded up
    groups: dict[int, list[Member]] = {}
    for member, first in zip(members, (np.cumsum(sizes) - sizes).tolist(), strict=True):
        if member.stack.count == 1:
            groups.setdefault(first // length, []).append(member)
            continue
        for start in range(0, member.stack.count, length):
            blocks = range(member.stack.count)[start : start + length]
            part = member._replace(weights=member.weights[start : start + length], blocks=blocks)
            groups.setdefault((first + start) // length, []).append(part)
    return list(groups.values())
