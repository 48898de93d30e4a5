"""What the wrappers do with the terms of a model: find, reclassify, update or refuse them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import NoReturn

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.visitor import replace_expressions

from pyomo_adc.errors import ModelError
from pyomo_adc.reading.container import Term
from pyomo_adc.reading.nodes import ADCTerm_SolveWith_prox_adc, nodes_in
from pyomo_adc.reading.ownership import TermBlock, is_term_type, terms_in
from pyomo_adc.reading.substitution import Expr


def term_components(block: ComponentBase) -> list[Term]:
    """Return the components of terms that Pyomo would enter if they were plain blocks."""
    if not isinstance(block, BlockData):
        return []
    found = [block.parent_component()] if isinstance(block, TermBlock) else []
    pending = [block]
    while pending:
        below = [
            component
            for each in pending.pop().block_data_objects()
            for ctype in each.collect_ctypes(descend_into=False)
            if is_term_type(ctype)
            for component in each.component_map(ctype).values()
            if not component.is_reference()
        ]
        found += below
        pending += [term for component in below for term in component.values()]
    return found


@contextmanager
def as_blocks(model: BlockData) -> Iterator[None]:
    """Reclassify the terms as plain blocks meanwhile, so that Pyomo's searches enter them."""
    with ExitStack() as restoring:
        for component in term_components(model):
            parent = component.parent_block()
            if parent is not None:
                restoring.callback(parent.reclassify_component_type, component, component.ctype)
                parent.reclassify_component_type(component, pyo.Block)
        yield


def terms_below(model: BlockData) -> list[TermBlock]:
    """Return the terms of a model. If the model is a term, that one is left out."""
    whole = model.parent_component()
    return [term for term in terms_in(model) if term.parent_component() is not whole]


def terms_of(expr: ExpressionBase) -> list[TermBlock]:
    """Return the terms that an expression holds, those within a maximum or a norm included."""
    found = []
    for node in nodes_in(expr):
        if isinstance(node, ADCTerm_SolveWith_prox_adc):
            found.append(node.term)
        else:
            found += [term for argument in node.args for term in terms_of(argument)]
    return found


def follow(term: TermBlock, replacements: Mapping[int, Expr]) -> None:
    """After a substitution in the whole model, let `term.expr` and the term's reports follow it."""
    changed = replace_expressions(term.expr, replacements)
    term._standing = changed.substitution


def refuse(transformation: str, term: TermBlock, reason: str, way: str) -> NoReturn:
    """Raise the `ModelError` that says why a transformation cannot take a term, and the `way` round
    that."""
    raise ModelError(f"{transformation} cannot take the term '{term.name}': {reason}. {way}.")
