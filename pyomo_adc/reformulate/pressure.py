"""Which way the objective and the rows push each slot."""

from __future__ import annotations

from functools import partial

from pyomo_adc.graph.curvature import AFFINE, CONCAVE, CONVEX, MIRRORED
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.nodes import Node
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import Statement

#: Bits. A slot that is only pushed down may be replaced by anything that is at least as large.
DOWN = CONVEX
UP = CONCAVE


def signs_of(pushed: int) -> list[float]:
    """The signs `s` for which a column that is pushed so needs `s * function <= s * column`."""
    return [sign for side, sign in ((DOWN, 1.0), (UP, -1.0)) if pushed & side]


def pressures(statement: Statement) -> list[int]:
    """For each slot, `DOWN` if the objective or a row gains when it falls, and `UP` if one gains
    when it rises. Where the rules do not show a node to be monotone, its inputs get both bits."""
    nodes = statement.builder.nodes
    pushed = [0] * len(nodes)
    roots = [(row.body, row.role is Role.EQUALITY) for row in statement.rows]
    for form, is_equality in [(statement.objective, False), *roots]:
        for slot, weight in form.linear.items():
            if weight:
                one_way = DOWN if weight > 0 else UP
                pushed[slot] |= DOWN | UP if is_equality else one_way
    for slot in sorted(range(len(nodes)), key=lambda slot: -nodes[slot].depth):
        node = nodes[slot]
        inputs = {each for each in node.inputs if nodes[each].family is not None}
        if pushed[slot] and inputs:
            for each, direction in _directions(node, inputs).items():
                same = pushed[slot] if direction > 0 else MIRRORED[pushed[slot]]
                pushed[each] |= same if direction else DOWN | UP
    return pushed


def _directions(node: Node, inputs: set[int]) -> dict[int, int]:
    """By input: 1 if the node rises with it, -1 if it falls, and 0 if that is not known.

    The rules for curvature know it: they keep a convex node convex only if it rises with its
    convex inputs, and falls with its concave ones.
    """
    assert node.family is not None
    signs: dict[int, int] = {}

    def curvature(form: Form, of_rising: int) -> int:
        """That of `form`, if the inputs that it first met with a positive weight have the
        curvature `of_rising`, and the others the opposite."""
        bits = AFFINE
        for slot, weight in form.linear.items():
            if slot in inputs and weight:
                sign = signs.setdefault(slot, 1 if weight > 0 else -1)
                bits &= of_rising if sign * weight > 0 else MIRRORED[of_rising]
        return bits

    for given in (CONVEX, CONCAVE):
        bits = node.family.composed_curvature(node.item, partial(curvature, of_rising=given))
        if bits in (CONVEX, CONCAVE):
            return {slot: signs.get(slot, 0) * (1 if bits == given else -1) for slot in inputs}
    return dict.fromkeys(inputs, 0)
