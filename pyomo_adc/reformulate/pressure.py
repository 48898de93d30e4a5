"""Which way the objective and the rows push each slot."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import partial

from pyomo_adc.graph.curvature import AFFINE, CONCAVE, CONVEX, MIRRORED
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.nodes import ANYWHERE, Node
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import Statement, Variable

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
    roots = [(statement.objective, False), *_sides(statement)]
    for form, is_equality in roots:
        for slot, weight in form.linear.items():
            if weight:
                one_way = DOWN if weight > 0 else UP
                pushed[slot] |= DOWN | UP if is_equality else one_way
    values = {use.value for use in statement.levels.values()}
    for use in statement.levels.values():
        for slot in values.intersection(use.inputs.columns.tolist()):
            pushed[slot] = DOWN | UP
    for slot in sorted(range(len(nodes)), key=lambda slot: -nodes[slot].depth):
        node = nodes[slot]
        inputs = {each for each in node.inputs if nodes[each].family or each in values}
        if pushed[slot] and inputs:
            for each, direction in _directions(node, inputs).items():
                same = pushed[slot] if direction > 0 else MIRRORED[pushed[slot]]
                pushed[each] |= same if direction else DOWN | UP
    return pushed


def _sides(statement: Statement) -> Iterator[tuple[Form, bool]]:
    """Each row's body, and whether both of its sides bind. An equality that only names a part of
    the objective binds on the side that the objective pushes against."""
    uses = Counter(slot for row in statement.rows for slot in row.body.linear)
    uses.update(slot for node in statement.builder.nodes for slot in node.inputs)
    uses.update(use.value for use in statement.levels.values())
    uses.update(slot for use in statement.levels.values() for slot in use.inputs.columns.tolist())
    names = {
        slot: cost
        for slot, cost in statement.objective.linear.items()
        if cost and uses[slot] == 1 and _is_free(statement.variables.get(slot))
    }
    for row in statement.rows:
        is_equality = row.role is Role.EQUALITY
        named = [w * names[s] for s, w in row.body.linear.items() if s in names and w]
        if is_equality and len(named) == 1:
            yield row.body.scaled(-1.0 if named[0] > 0 else 1.0), False
        else:
            yield row.body, is_equality


def _is_free(variable: Variable | None) -> bool:
    """Whether there is a variable, and it may take any real value."""
    return variable is not None and not variable.integer and variable[:2] == ANYWHERE


def _directions(node: Node, inputs: set[int]) -> dict[int, int]:
    """By input: 1 if the node rises with it, -1 if it falls, and 0 if that is not known.

    The rules for curvature know it: they keep a convex node convex only if it rises with its
    convex inputs, and falls with its concave ones.
    """
    assert node.family is not None
    if (signed := node.family.monotone_in(node.item)) is not None:
        rising, falling = (set(each.tolist()) for each in signed)
        return {slot: (slot in rising) - (slot in falling) for slot in inputs}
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
