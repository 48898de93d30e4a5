"""How a method of Pyomo's is wrapped, and what the wrappers share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, NoReturn

import pyomo.environ as pyo
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.transformation import Transformation
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.visitor import replace_expressions

from pyomo_adc.errors import ModelError
from pyomo_adc.reading.container import Term
from pyomo_adc.reading.nodes import ADCTerm_SolveWith_prox_adc, nodes_in
from pyomo_adc.reading.ownership import TermBlock, is_term_type, terms_in
from pyomo_adc.reading.substitution import Expr

#: A method of Pyomo's, or a function that stands in for one.
Wrapper = Callable[..., Any]
#: The keywords that a transformation was called with.
Options = dict[str, Any]


def wrap(owner: type, method: str, wrapper: Wrapper) -> None:
    """Replace `owner.method(...)` by `wrapper(original, ...)`, where `original` is the method as it
    was."""
    original = getattr(owner, method)

    @wraps(original)
    def wrapped(*args: object, **keywords: object) -> object:
        return wrapper(original, *args, **keywords)

    setattr(owner, method, wrapped)


def around(*names: str, method: str = "_apply_to") -> Callable[[Wrapper], Wrapper]:
    """Run the named transformations within a generator `(transformation, model, options)`.

    A name that this version of Pyomo lacks is passed over.
    """

    def install(generator: Wrapper) -> Wrapper:
        context = contextmanager(generator)

        def wrapper(
            original: Wrapper, self: Transformation, model: BlockData, *args: object, **options: Any
        ) -> object:
            with context(self, model, {**options.get("options", {}), **options}):
                return original(self, model, *args, **options)

        for name in names:
            if name in pyo.TransformationFactory:
                wrap(pyo.TransformationFactory.get_class(name), method, wrapper)
        return generator

    return install


def term_components(block: ComponentBase) -> list[Term]:
    """Return the components of terms that Pyomo would enter if they were plain blocks."""
    if isinstance(block, TermBlock):
        return [block.parent_component()]
    if not isinstance(block, BlockData):
        return []
    return [
        component
        for each in block.block_data_objects()
        for ctype in each.collect_ctypes(descend_into=False)
        if is_term_type(ctype)
        for component in each.component_map(ctype).values()
        if not component.is_reference()
    ]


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
    return [term for term in terms_in(model) if term.parent_component() is not _whole(model)]


def _whole(model: BlockData | Block) -> Block:
    """Return the component that a block is, or is a member of."""
    return model if isinstance(model, IndexedComponent) else model.parent_component()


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
