"""Making a copy of the user's own model into an inner problem."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_mutable_parameters, replace_expressions

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.data import by_label
from pyomo_adc.modeling.given import is_indexed, keyed
from pyomo_adc.modeling.hints import Expressions, Scalar

LINKED_BOUNDS = "_linked_bounds"

#: By the name of an inner variable or Param, what takes its place.
Link: TypeAlias = Mapping[str, Scalar | Expressions]


class Linking(NamedTuple):
    """What a link did to a block."""

    link: dict[str, Any]
    variables: list[tuple[Any, Any]]  # each replaced variable, and what it stands for
    expressions: list[tuple[Any, Any, Any]]  # a component, its old expression and its new one
    bounds: list[tuple[Any, str, Any]]  # a variable, the side that was cleared, and its old bound

    def undo(self, block: Any) -> None:
        """An expression that the user has set since then stays."""
        block.del_component(LINKED_BOUNDS)
        for data, old, new in self.expressions:
            if data.expr is new:
                data.set_value(old)
        for variable, side, bound in self.bounds:
            setattr(variable, side, bound)


def link_to_outer(block: Any, link: Any) -> Linking:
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


def _pairs(block: Any, name: Any, outer: Any) -> list[tuple[Any, Any]]:
    inner: Any = block.find_component(name) if isinstance(name, str) else None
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
        if (
            len(entries) < len(inner)
            or (labels is None and len(entries) > len(inner))
            or not set(inner.keys()) <= set(by_key)
        ):
            raise ModelError(
                f"The link of '{block.name}' for {name!r} needs an outer variable for each index."
            )
        pairs = [(inner[key], by_key[key]) for key in inner]
    if not all(isinstance(entry, NumericValue | Real) for _, entry in pairs):
        raise ModelError(
            f"The link of '{block.name}' for {name!r} is of another shape. Give one outer variable."
        )
    return pairs


def _move_bounds(variable: Any, replacements: dict[int, Any], rows: Any) -> list[Any]:
    """A linked variable's bounds, and bounds that hold linked Params, become rows.

    Returns the bounds that it cleared.
    """
    linked = id(variable) in replacements
    cleared = []
    for side in ("lower", "upper"):
        bound = getattr(variable, side)
        if bound is None or (
            linked and (variable.fixed or isinstance(replacements[id(variable)], Real))
        ):
            continue
        if linked or any(id(p) in replacements for p in identify_mutable_parameters(bound)):
            rows.add(bound <= variable if side == "lower" else variable <= bound)
            if not linked:
                setattr(variable, side, None)
                cleared.append((variable, side, bound))
    return cleared
