"""Making a copy of the user's own model into an inner problem."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple, TypeAlias

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_mutable_parameters, replace_expressions

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.given import is_indexed, keyed
from pyomo_adc.modeling.hints import Expressions, Scalar
from pyomo_adc.modeling.labels import by_label

LINKED_BOUNDS = "_linked_bounds"

#: By the name of an inner variable or Param, what takes its place.
Link: TypeAlias = Mapping[str, Scalar | Expressions]


class Linking(NamedTuple):
    """What a link did to a block, so that it can be undone."""

    link: Link
    #: Each replaced variable, and what it stands for.
    variables: list[tuple[VarData, Scalar]]
    #: Each rewritten component, its old expression and its new one.
    expressions: list[tuple[ComponentData, Scalar, Scalar]]
    #: Each variable that lost a bound, the side, and the old bound.
    bounds: list[tuple[VarData, str, Scalar]]

    def undo(self, block: BlockData) -> None:
        """Restore the block's expressions and bounds. An expression that the user has set since
        stays."""
        block.del_component(LINKED_BOUNDS)
        for data, old, new in self.expressions:
            if data.expr is new:
                data.set_value(old)
        for variable, side, bound in self.bounds:
            setattr(variable, side, bound)


def link_to_outer(block: BlockData, link: object) -> Linking:
    """Put outer variables in place of the components that `link` names, throughout `block`."""
    if not isinstance(link, Mapping):
        raise ModelError(
            f"The link of '{block.name}' is {link!r}. Give a dict from names to outer variables."
        )
    pairs = [pair for name, outer in link.items() for pair in _pairs(block, name, outer)]
    replacements = {id(inner): outer for inner, outer in pairs}
    variables = [(inner, outer) for inner, outer in pairs if inner.ctype is pyo.Var]
    rows = pyo.ConstraintList()
    block.add_component(LINKED_BOUNDS, rows)
    done = Linking(dict(link), variables, [], [])
    for variable in block.component_data_objects(pyo.Var):
        done.bounds.extend(_move_bounds(variable, replacements, rows))
    for kind in (pyo.Expression, pyo.Objective, pyo.Constraint):
        for data in block.component_data_objects(kind):
            old = data.expr
            new = replace_expressions(old, replacements, remove_named_expressions=True)
            if new is not old:
                data.set_value(new)
                if data.parent_component() is not rows:
                    done.expressions.append((data, old, data.expr))
    return done


def _pairs(block: BlockData, name: object, outer: object) -> list[tuple[ComponentData, Scalar]]:
    """Each member of the inner component `name`, with the entry of `outer` that takes its place."""
    inner: Component = block.find_component(name) if isinstance(name, str) else None
    kind = getattr(inner, "ctype", None)
    if kind is not pyo.Var and not (kind is pyo.Param and inner.parent_component().mutable):
        raise ModelError(
            f"The link of '{block.name}' names {name!r}, which is no variable or mutable Param of "
            "the inner problem. Give its name as text; declare a Param with mutable=True."
        )
    if not is_indexed(inner):
        pairs = [(inner, outer)]
    else:
        labels, entries = keyed(outer, f"The link of '{block.name}' for {name!r}")
        labels = labels if by_label(labels, list(inner.keys())) else None
        by_key = dict(zip(inner.keys() if labels is None else labels, entries, strict=False))
        too_few = len(entries) < len(inner)
        too_many = labels is None and len(entries) > len(inner)
        if too_few or too_many or not set(inner.keys()) <= set(by_key):
            raise ModelError(
                f"The link of '{block.name}' for {name!r} needs an outer variable for each index. "
                f"Give {len(inner)}, in a list or under the same indices."
            )
        pairs = [(inner[key], by_key[key]) for key in inner]
    if not all(isinstance(entry, NumericValue | Real) for _, entry in pairs):
        raise ModelError(
            f"The link of '{block.name}' for {name!r} is of another shape. Give one outer "
            "variable, expression or number for a scalar, and one for each index otherwise."
        )
    return pairs


def _move_bounds(
    variable: VarData, replacements: dict[int, Scalar], rows: pyo.ConstraintList
) -> list[tuple[VarData, str, Scalar]]:
    """A linked variable's bounds, and bounds that hold linked Params, become rows.

    Returns the bounds that it cleared.
    """
    linked = id(variable) in replacements
    is_constant = linked and (variable.fixed or isinstance(replacements[id(variable)], Real))
    cleared = []
    for side in ("lower", "upper"):
        bound = getattr(variable, side)
        if bound is None or is_constant:
            continue
        if linked or any(id(p) in replacements for p in identify_mutable_parameters(bound)):
            rows.add(bound <= variable if side == "lower" else variable <= bound)
            if not linked:
                setattr(variable, side, None)
                cleared.append((variable, side, bound))
    return cleared
